"""The server's work, cut into slices short enough that a new request never waits long."""

import math
from collections.abc import Generator
from typing import Any, TypeAlias, TypeVar

Result = TypeVar("Result")

# After each slice, it yields for how many seconds it wants to rest. It is cancelled by being closed.
Slices: TypeAlias = Generator[float, None, Result]
Work: TypeAlias = Slices[dict[str, Any]]

GO_ON = 0.0
UNTIL_WOKEN = math.inf
