"""How much a device gets done, by which a budget is turned into the work that a model is sized for.

A GPU's pace is measured, since cards differ a hundredfold. A CPU's is a round figure for each thread, so that a budget
gives the same model on a busy day as on a quiet one.
"""

import time
from dataclasses import dataclass
from statistics import median

from nerfkiln.interface import Burst, Learner

REHEARSED_FRACTION = 0.5  # of the schedule: batches grow, and this is about their mean
_REHEARSAL_SECONDS = 0.25
_UNTIMED_BURSTS = 3  # they start the device's libraries, and find how many rays fill a batch
_SLOW_BURST = 0.02  # seconds. Quicker bursts are lengthened, as they are in training, to spread the host's share


@dataclass(frozen=True)
class Pace:
    samples_a_second: float
    samples_a_step: float = 16384  # about a CPU's mean batch


def rehearse(learner: Learner) -> Pace:
    """Train a learner that will be thrown away, for a moment. Medians leave out its occasional chores."""
    timed: list[tuple[float, int, int]] = []  # seconds, steps and samples of each burst
    done, length = 0, 1
    while sum(seconds for seconds, _, _ in timed[_UNTIMED_BURSTS:]) < _REHEARSAL_SECONDS:
        steps = min(length, learner.longest_burst - done % learner.longest_burst)
        started = time.perf_counter()
        samples = learner.advance(Burst(done, steps, REHEARSED_FRACTION, 1.0)).samples
        seconds = time.perf_counter() - started
        timed.append((seconds, steps, max(samples, 1)))
        done += steps
        length = min(length * (2 if seconds < _SLOW_BURST else 1), learner.longest_burst)
    counted = timed[_UNTIMED_BURSTS:]
    return Pace(
        median(samples / seconds for seconds, _, samples in counted),
        median(samples / steps for _, steps, samples in counted),
    )
