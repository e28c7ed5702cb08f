"""Native work on several cores. A Warp launch on the CPU uses one thread, but releases the interpreter's lock."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(256, "kiln")  # threads start only as they are needed


def run_together(calls: Sequence[Callable[[], object]]) -> None:
    """Run each call on a thread of its own, the first on this one, and wait for all."""
    others = [_pool().submit(call) for call in calls[1:]]
    try:
        calls[0]()
    finally:
        for other in others:
            other.result()
