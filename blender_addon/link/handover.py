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
# Absence is counted in looks, not by the clock, so that a laptop may sleep.
_LOOK_SECONDS = 1.0
_IDLE_SHARE = 0.02  # of one core. A main thread that is merely busy takes far more, even on a crowded machine
_MOST_IDLE_LOOKS = 5  # longer than it takes to drag a window, during which some systems hold the main thread
_MOST_LOOKS = 60  # for when other threads keep the process busy


class Handover:
    def __init__(self) -> None:
        self.status: Status | None = None
        self._work: tuple[Steps[None], Future[bool]] | None = None
        self._lock = threading.Lock()  # held during a step, so that the waiting thread cannot leave amid one
        self._absence: list[bool] = []  # for each look since the last step, whether the process was idle

    def run(self, steps: Steps[None]) -> bool:
        """Wait for `steps`, and return whether they got to their end. Either thread may be the one to close them."""
        outcome: Future[bool] = Future()
        self._absence.clear()
        self._work = (steps, outcome)
        while not outcome.done():
            worked = time.process_time()
            wait([outcome], _LOOK_SECONDS)
            with self._lock:
                self._absence.append(time.process_time() - worked < _IDLE_SHARE * _LOOK_SECONDS)
                is_gone = sum(self._absence) > _MOST_IDLE_LOOKS or len(self._absence) > _MOST_LOOKS
            if is_gone:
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
            self._absence.clear()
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
