"""How much a run may do, and how far it has come."""

from dataclasses import dataclass

from nerfkiln.interface import TrainOptions
from nerfkiln.training.pace import Pace

_DEFAULT_SECONDS = 60.0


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

    @staticmethod
    def for_new_run(options: TrainOptions) -> "Clock":
        return Clock(*(options.budget or ("seconds", _DEFAULT_SECONDS)))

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

    def expected_work(self, pace: Pace) -> float:
        """Samples that the whole budget should allow."""
        return self.total * {"seconds": pace.samples_a_second, "steps": pace.samples_a_step, "samples": 1}[self.unit]
