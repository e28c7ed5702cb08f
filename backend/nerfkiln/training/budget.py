"""How much a run may do, and how far it has come.

A budget is turned into the work that a model is sized for by the device's throughput. A GPU's is measured, since cards
differ a hundredfold. A CPU's is a round figure for each thread, so that a budget gives the same model on a busy day as
on a quiet one.
"""

import time
from dataclasses import dataclass
from statistics import median

from nerfkiln.interface import Burst, Learner

REHEARSED_FRACTION = 0.5  # of the schedule: batches grow, and this is about their mean
_REHEARSAL_SECONDS = 0.25
_UNTIMED_BURSTS = 3  # they start the device's libraries, and find how many rays fill a batch
_SLOW_BURST = 0.02  # seconds. Quicker bursts are lengthened, as they are in training, to spread the host's share

DEFAULT_BUDGET = ("seconds", 60.0)


@dataclass(frozen=True)
class Throughput:
    samples_a_second: float
    samples_a_step: float = 16384  # about a CPU's mean batch


def rehearse(learner: Learner) -> Throughput:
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
    return Throughput(
        median(samples / seconds for seconds, _, samples in counted),
        median(samples / steps for _, steps, samples in counted),
    )


@dataclass(frozen=True)
class Progress:
    fraction: float
    seconds: float
    seconds_left: float
    steps: int
    samples: int  # the method's unit of work; for a radiance field, evaluations of the density


@dataclass
class Clock:
    unit: str  # of the budget: "seconds", "steps" or "samples"
    total: float
    seconds: float = 0.0
    steps: int = 0
    samples: int = 0

    def __post_init__(self) -> None:
        counts = (self.total, self.seconds, self.steps, self.samples)
        if self.unit not in ("seconds", "steps", "samples") or not self.total or min(counts) < 0:
            raise ValueError("its schedule is out of range")

    @property
    def fraction(self) -> float:
        return min(float(getattr(self, self.unit)) / self.total, 1.0)

    @property
    def progress(self) -> Progress:
        by_pace = self.seconds * (1 / max(self.fraction, 1e-3) - 1)
        left = self.total - self.seconds if self.unit == "seconds" else by_pace
        return Progress(self.fraction, self.seconds, max(left, 0.0), self.steps, self.samples)

    def extend(self, unit: str, amount: float) -> None:
        self.unit, self.total = unit, getattr(self, unit) + amount

    def expected_work(self, throughput: Throughput) -> float:
        """Samples that the whole budget should allow."""
        per_unit = {"seconds": throughput.samples_a_second, "steps": throughput.samples_a_step, "samples": 1}
        return self.total * per_unit[self.unit]
