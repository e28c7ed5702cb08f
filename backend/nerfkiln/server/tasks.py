"""The server's work, cut into slices short enough that a new request never waits long."""

import math
from collections.abc import Callable, Generator
from typing import TypeAlias, TypeVar

from nerfkiln.protocol.messages import Reply
from nerfkiln.protocol.wire import Message

Result = TypeVar("Result")

# After each slice, it yields for how many seconds it wants to rest. It is cancelled by being closed.
Slices: TypeAlias = Generator[float, None, Result]
Work: TypeAlias = Slices[Reply | None]  # None leaves its request open
Tell: TypeAlias = Callable[[Message], None]  # sends news of one request

GO_ON = 0.0
UNTIL_WOKEN = math.inf
