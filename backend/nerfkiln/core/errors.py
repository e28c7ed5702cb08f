"""The one error that users are meant to read."""


class KilnError(Exception):
    """A problem that the user can fix. The message names the cause and the fix, and is shown without a traceback."""
