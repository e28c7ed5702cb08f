"""How far a run has come."""

from dataclasses import dataclass

from nerfkiln.compute.runtime import Runtime
from nerfkiln.fused.library import library
from nerfkiln.model.methods.hashgrid import LEVELS

# Round figures, never measured, so that a budget gives the same model on a busy day as on a quiet one.
_SAMPLES_A_SECOND = {"cuda": 40e6, "bfloat16 thread": 2e6, "float32 thread": 1.1e6, "portable thread": 0.15e6}
_SAMPLES_A_STEP = 16384


@dataclass(frozen=True)
class Progress:
    fraction: float
    seconds: float
    seconds_left: float
    steps: int
    samples: int  # evaluations of the density, those for the occupancy grid included


@dataclass
class Clock:
    unit: str  # "seconds", "steps" or "samples"
    total: float
    seconds: float = 0.0
    steps: int = 0
    samples: int = 0

    @property
    def fraction(self) -> float:
        return min(float(getattr(self, self.unit)) / self.total, 1.0)

    @property
    def progress(self) -> Progress:
        left = (
            self.total - self.seconds if self.unit == "seconds" else self.seconds * (1 / max(self.fraction, 1e-3) - 1)
        )
        return Progress(self.fraction, self.seconds, max(left, 0.0), self.steps, self.samples)

    def extend(self, unit: str, amount: float) -> None:
        self.unit, self.total = unit, getattr(self, unit) + amount

    def expected_work(self, runtime: Runtime, fused: bool) -> float:
        """Samples that the whole budget should allow."""
        if self.unit != "seconds":
            return self.total * (_SAMPLES_A_STEP if self.unit == "steps" else 1)
        if runtime.device.type == "cuda":
            return self.total * _SAMPLES_A_SECOND["cuda"]
        kind = "portable" if not fused else "bfloat16" if library(LEVELS, runtime.build).bfloat16 else "float32"
        return self.total * _SAMPLES_A_SECOND[f"{kind} thread"] * runtime.threads
