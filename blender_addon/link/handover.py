"""Has the main thread do some steps for another thread, which waits meanwhile.

Only Blender's main thread may change the file's data, but Blender calls its render handlers on the render thread. While
that thread waits here it reads nothing, so the change is safe.
"""

import threading
import time
from concurrent.futures import Future, wait

from .steps import Status, Steps

# To quit, load or undo, the main thread waits for the render thread to end, so this one must not wait for it in turn.
# Nothing tells of that, except that the main thread stops coming by while the process stands idle.
_LOOK_SECONDS = 2.0
_IDLE_SHARE = 0.02  # of one core. A main thread that is merely busy takes far more, even on a crowded machine
_LONGEST_ABSENCE_SECONDS = 60.0  # for when other threads keep the process busy


class Handover:
    def __init__(self) -> None:
        self.status: Status | None = None
        self._work: tuple[Steps[None], Future[bool]] | None = None
        self._lock = threading.Lock()  # held during a step, so that the waiting thread cannot leave amid one
        self._served_at = 0.0

    def run(self, steps: Steps[None]) -> bool:
        """Wait for `steps`, and return whether they got to their end. Either thread may be the one to close them."""
        outcome: Future[bool] = Future()
        self._served_at = time.monotonic()
        self._work = (steps, outcome)
        while not outcome.done():
            worked = time.process_time()
            wait([outcome], _LOOK_SECONDS)
            is_idle = time.process_time() - worked < _IDLE_SHARE * _LOOK_SECONDS
            with self._lock:
                absence = time.monotonic() - self._served_at
            if absence > (_LOOK_SECONDS if is_idle else _LONGEST_ABSENCE_SECONDS):
                self.abandon()
        return outcome.result()

    def serve(self) -> bool:
        """Take one step, on the main thread. Return whether there was one to take."""
        with self._lock:
            if self._work is None:
                return False
            steps, outcome = self._work
            try:
                self.status = next(steps) or self.status
            except StopIteration:
                self._forget()
                outcome.set_result(True)
            except Exception as error:
                self._forget()
                outcome.set_exception(error)
            self._served_at = time.monotonic()
            return True

    def abandon(self) -> None:
        with self._lock:
            if self._work:
                steps, outcome = self._work
                self._forget()
                steps.close()
                outcome.set_result(False)

    def _forget(self) -> None:
        self._work = self.status = None
