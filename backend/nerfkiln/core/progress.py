"""How long exports say where they are."""

from collections.abc import Callable

Report = Callable[[float], None]  # takes the share that is done, 0 to 1


def silent(fraction: float) -> None:
    """Report to nobody."""


def part(report: Report, start: float, end: float) -> Report:
    """The report of a stage that takes the whole from `start` to `end`."""
    return lambda fraction: report(start + fraction * (end - start))
