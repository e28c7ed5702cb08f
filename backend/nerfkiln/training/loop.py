"""The training loop, advanced a moment at a time so that its caller can draw, report and stop."""

import math
import time

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError
from nerfkiln.interface import Burst, Learner, State
from nerfkiln.training.budget import Clock
from nerfkiln.training.checkpoint import LoopState

_SECONDS_BETWEEN_SNAPSHOTS = 10.0  # the most that a blow-up can cost
_LEAST_LR_SCALE = 1 / 16  # so four blow-ups are survived


class Loop:
    """Spends a clock's budget on a learner, and goes back if it blows up. Its schedule starts at `first_fraction`."""

    def __init__(
        self,
        learner: Learner,
        clock: Clock,
        state: LoopState,
        runtime: Runtime,
        fewest_steps: int,
        first_fraction: float = 0.0,
    ) -> None:
        self.learner, self._clock, self._state, self._runtime = learner, clock, state, runtime
        self._fewest_steps, self._first_fraction = fewest_steps, first_fraction
        self._step_seconds = 0.0
        with runtime.working():
            self._keep_snapshot()

    @property
    def done(self) -> bool:
        return self._clock.fraction >= 1 and self._clock.steps >= self._fewest_steps

    @property
    def fraction(self) -> float:
        """Of the learner's schedule."""
        return self._first_fraction + (1 - self._first_fraction) * self._clock.fraction

    def advance(self, seconds: float) -> None:
        """Train for about this long. Time between calls does not count against the budget."""
        until = self._clock.seconds + seconds
        with self._runtime.working():
            while not self.done:
                started = time.perf_counter()
                self._take_burst(until - self._clock.seconds)
                self._clock.seconds += time.perf_counter() - started
                if self._clock.seconds >= until:
                    break

    def make_sound(self) -> None:
        """Before the learner's numbers are kept."""
        if not self._is_finite():
            self._roll_back()

    def forget_snapshot(self) -> None:
        """When no step follows."""
        self._snapshot: list[State] = []

    def _take_burst(self, seconds: float) -> None:
        clock = self._clock
        burst = Burst(clock.steps, self._burst_length(seconds), self.fraction, self._state.lr_scale)
        started = time.perf_counter()
        stats = self.learner.advance(burst)
        self._step_seconds = (time.perf_counter() - started) / burst.steps
        clock.steps += burst.steps
        clock.samples += stats.samples
        is_snapshot_due = clock.seconds - self._snapshot_at > _SECONDS_BETWEEN_SNAPSHOTS
        if not math.isfinite(stats.error) or (is_snapshot_due and not self._is_finite()):
            self._roll_back()
        elif is_snapshot_due:
            self._keep_snapshot()

    def _burst_length(self, seconds: float) -> int:
        """Only a budget of time lets the caller's `seconds` shorten it: other runs must repeat exactly."""
        clock, longest = self._clock, self.learner.longest_burst
        length = min(longest - clock.steps % longest, max(clock.steps, 2))  # short at first, while its cost is unknown
        if clock.unit == "steps":
            return max(min(length, round(clock.total) - clock.steps), 1)
        if clock.unit == "seconds" and self._step_seconds:
            return max(min(length, math.ceil(min(clock.total - clock.seconds, seconds) / self._step_seconds)), 1)
        return length

    def _states(self) -> tuple[State, State]:
        return self.learner.model.state(), self.learner.state()

    def _is_finite(self) -> bool:
        return all(state.is_finite() for state in self._states())

    def _keep_snapshot(self) -> None:
        self._snapshot = []  # free the last one first
        self._snapshot = [state.copy() for state in self._states()]
        self._snapshot_at = self._clock.seconds

    def _roll_back(self) -> None:
        """Return the model and its learner to the last snapshot, and go on more gently."""
        self.learner.model.load_state(self._snapshot[0])
        self.learner.load_state(self._snapshot[1])
        self._state.lr_scale /= 2
        if self._state.lr_scale < _LEAST_LR_SCALE:
            raise KilnError("Training keeps blowing up, even at low rates. Check the images and the camera poses.")
        rate = f"1/{1 / self._state.lr_scale:g} of the first rate"
        self._runtime.note(f"Training blew up, and went back to its last good state at {rate}.")
