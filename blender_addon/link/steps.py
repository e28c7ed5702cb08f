"""Long work, written as a generator that Blender polls, so that nothing ever waits on its main thread.

It yields a `Status`, or None for no news, every few milliseconds of its own work, and returns its result.
`yield from` chains it. It fails by raising `KilnError`, and is cancelled by being closed, so `finally` cleans up.
"""

import time
from collections.abc import Generator
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

Result = TypeVar("Result")

_POLL_SECONDS = 0.01


@dataclass(frozen=True)
class Status:
    text: str
    fraction: float | None = None  # 0 to 1, where it is known


Steps: TypeAlias = Generator[Status | None, None, Result]


def complete(steps: Steps[Result]) -> Result:
    """Run to the end, as a script wants."""
    try:
        while True:
            next(steps)
            time.sleep(_POLL_SECONDS)
    except StopIteration as end:
        return end.value
    finally:
        steps.close()
