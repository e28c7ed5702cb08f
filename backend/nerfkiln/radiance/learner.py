"""The learner of every ray-marched method: its schedule, the chores between bursts, and what it asks of a stepper."""

import math
from dataclasses import asdict, dataclass, replace
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from nerfkiln.core.validation import structure
from nerfkiln.interface import Burst, BurstStats, State
from nerfkiln.radiance.error_map import STEPS_A_REFILL, ErrorMap
from nerfkiln.radiance.occupancy import MakeOccupancy
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Recipe
from nerfkiln.radiance.representation import SHORTEST_STEP_LENGTH, RadianceField, pack_cells, unpack_cells
from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.scene.refinement import STEPS_AN_UPDATE, ViewRefinement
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
    ties: Tensor | None = None  # on the host: see `scene.ties`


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


@dataclass
class Schedule:
    """Chores fall due by steps, so that a resumed run repeats them. The names are those in the model file."""

    shortest_step: float = 1.0  # the step length so far: an extended run does not go back to long steps
    refreshes: int = 0  # of the occupancy grid
    next_refresh: int = 0
    next_deal: int = 0  # when the error map's draw table is next filled

    def __post_init__(self) -> None:
        if not (SHORTEST_STEP_LENGTH <= self.shortest_step <= 1 and all(0 <= n < 1e18 for n in vars(self).values())):
            raise ValueError("its schedule is out of range")


class RadianceLearner:
    def __init__(self, train: TrainState, stepper: Stepper, make_occupancy: MakeOccupancy) -> None:
        self.train, self.stepper, self.model = train, stepper, train.model
        self.longest_burst = stepper.longest_burst
        self._make_occupancy = make_occupancy
        self.occupancy = make_occupancy(self.model, self.model.volume.occupied.cpu().clone(), train.recipe)
        self._schedule = Schedule()

    def advance(self, burst: Burst) -> BurstStats:
        recipe, schedule = self.train.recipe, self._schedule
        probes = self._do_chores(burst)
        schedule.shortest_step = min(schedule.shortest_step, recipe.step_length(burst.fraction))
        self.model.step_length = schedule.shortest_step * recipe.render_step_share
        lr_scale = burst.lr_scale * recipe.lr_scale(burst.fraction, burst.first_step)
        batch = StepBatch(burst.first_step, burst.steps, schedule.shortest_step, recipe.batch(burst.fraction), lr_scale)
        stats = self.stepper.run(batch)
        with torch.no_grad():
            if self.model.volume.field.follow_schedule(burst.fraction):
                for variance in self.train.optimiser.variances.values():
                    variance.zero_()
        steps = burst.first_step + burst.steps
        if steps % STEPS_AN_UPDATE == 0:
            self.train.refinement.update(steps, lr_scale)
        return BurstStats(stats.samples + probes, stats.error if self.train.optimiser.is_finite() else math.nan)

    def state(self) -> State:
        tensors = self._optimiser_tensors() | self._measurements()
        return State(asdict(self._schedule), tensors | {"candidates": pack_cells(self.occupancy.candidates)})

    def load_state(self, state: State) -> None:
        schedule, error_map = structure(Schedule, state.fields), self.train.error_map
        self.occupancy = self._make_occupancy(self.model, unpack_cells(state.tensors["candidates"]), self.train.recipe)
        measurements = {name: tensor for name, tensor in self._measurements().items() if name in state.tensors}
        if "tickets" not in measurements or state.tensors["errors"].shape != error_map.errors.shape:
            # The same views may have been captured again at another size, which gives them other blocks.
            measurements = {name: each for name, each in measurements.items() if name not in ("errors", "tickets")}
            schedule = replace(schedule, next_deal=0)
        state.copy_into(self._optimiser_tensors() | measurements)
        error_map.draw_table.clamp_(0, len(error_map.errors) - 1)  # kernels index by it
        self.train.refinement.apply()
        self._schedule = schedule

    def _do_chores(self, burst: Burst) -> int:
        """Returns the samples that they took. Each has the step's own seed."""
        train, schedule, steps, samples = self.train, self._schedule, burst.first_step, 0
        if steps >= schedule.next_deal:
            train.error_map.refill(np.random.default_rng([train.seed, steps, 0]), burst.fraction)
            schedule.next_deal = steps + STEPS_A_REFILL
        if steps >= schedule.next_refresh:
            if steps:
                random = np.random.default_rng([train.seed, steps, 1])
                samples = self.occupancy.refresh(schedule.refreshes, random, train.hit_mask)
                schedule.refreshes += 1
            wait = train.recipe.steps_between_refreshes(self.occupancy.cost, schedule.refreshes, burst.fraction)
            schedule.next_refresh = steps + wait
        return samples

    def _optimiser_tensors(self) -> dict[str, Tensor]:
        """Live tensors, under their names in the model file."""
        optimiser, refinement = self.train.optimiser, self.train.refinement
        return {
            **optimiser.tensors(),
            "adjustments": torch.from_numpy(refinement.state),
            **({} if refinement.gradients is None else {"view_gradients": refinement.gradients}),
        }

    def _measurements(self) -> dict[str, Tensor]:
        """Likewise. A file may lack these, as it does another back end's, and a few steps then find them again."""
        return {
            "peaks": self.occupancy.peaks,
            "met": self.train.hit_mask,
            "errors": self.train.error_map.errors,
            "tickets": self.train.error_map.draw_table,
            self.stepper.state_key: self.stepper.samples_per_ray,
        }
