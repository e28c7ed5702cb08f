"""The interface between the learner and the ways of taking a step."""

from dataclasses import dataclass
from typing import Protocol

from torch import Tensor

from nerfkiln.interface import BurstStats
from nerfkiln.radiance.error_map import ErrorMap
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Recipe
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.scene.refinement import ViewRefinement
from nerfkiln.scene.views import TrainingViews


@dataclass(frozen=True)
class TrainState:
    """Everything that steps read and write. Its tensors keep their places in memory, so kernels may hold on to them."""

    model: RadianceField
    linear: bool  # colours are light
    recipe: Recipe
    views: TrainingViews
    cameras: CameraTable
    error_map: ErrorMap
    refinement: ViewRefinement
    optimiser: Optimiser
    hit_mask: Tensor  # see `occupancy`
    seed: int


@dataclass(frozen=True)
class StepBatch:
    """Optimiser steps that share their settings."""

    first_step: int
    steps: int
    step_length: float
    samples: int  # wanted in each
    lr_scale: float


class Stepper(Protocol):
    longest_burst: int
    # What it has measured of the samples that a ray takes, by which it chooses how many to draw. It is saved under this
    # key, so that a resumed run draws the same rays. Each kind of stepper has its own.
    samples_per_ray: Tensor
    state_key: str

    def run(self, batch: StepBatch) -> BurstStats: ...
