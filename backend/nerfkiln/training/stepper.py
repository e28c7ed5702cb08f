"""The interface between the training loop and the two ways of taking a step."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from nerfkiln.model.model import Model
from nerfkiln.model.recipe import Recipe
from nerfkiln.rendering.views import Views
from nerfkiln.training.adjustments import Adjustments
from nerfkiln.training.attention import Attention
from nerfkiln.training.optimiser import Optimiser
from nerfkiln.training.pixels import Pixels


@dataclass(frozen=True)
class Lesson:
    """Everything that steps read and write."""

    model: Model
    recipe: Recipe
    pixels: Pixels
    views: Views
    attention: Attention
    adjustments: Adjustments
    optimiser: Optimiser
    met: Tensor  # uint8 for each cell, then each block, then a spare: see `mark_met`
    seed: int


@dataclass(frozen=True)
class Burst:
    """Steps that share their settings."""

    first_step: int
    steps: int
    step: float  # between samples
    batch: int  # samples wanted in each
    rate_scale: float
    fraction: float


@dataclass(frozen=True)
class Outcome:
    samples: int
    mean_error: float  # squared; not finite if training has blown up


class Stepper(Protocol):
    longest_burst: int
    pace: Tensor  # what it has learned of samples for each ray; saved, so that a resumed run draws the same rays

    def run(self, burst: Burst) -> Outcome: ...
