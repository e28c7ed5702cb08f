"""The errors that users are meant to read. Programs tell them apart by class, and across the link by `code`."""


class KilnError(Exception):
    """A problem that the user can fix. The message names the cause and the fix, and is shown without a traceback."""

    code = "refused"


class EmptyModelError(KilnError):
    """The model holds nothing of what was asked for, as smoke has no surface."""

    code = "empty_model"


class GarbledError(KilnError):
    """A message of the link is damaged, or holds values that none may."""

    code = "garbled"


class BugError(KilnError):
    """The fault is ours, and the log has its traceback."""

    code = "bug"


def error_from_code(code: str, message: str) -> KilnError:
    """The error that another process raised."""
    kinds = {kind.code: kind for kind in (EmptyModelError, GarbledError, BugError)}
    return kinds.get(code, KilnError)(message)
