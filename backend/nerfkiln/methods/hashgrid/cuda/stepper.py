"""Training the default method on a card: three launches a step, and no waiting until the burst is over."""

import math

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.cuda.driver import Card
from nerfkiln.interface import BurstStats
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.engine import CudaEngine
from nerfkiln.methods.hashgrid.cuda.grid import within_reach
from nerfkiln.methods.hashgrid.cuda.program import Sum
from nerfkiln.radiance.learner import StepBatch, TrainState
from nerfkiln.radiance.losses import middle_grey
from nerfkiln.radiance.occupancy import REFRESH_SLICES, StillOccupancy, threshold_of
from nerfkiln.radiance.recipe import Recipe
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.scene.space import GRID

_FIRST_SAMPLES_PER_RAY = 64.0
_KEPT_ROOM = 2  # batches. The roulettes keep less than one, but a step may overshoot while its rays are still changing
_FROM_THE_RECIPE = (
    *("min_transmittance", "shading_roulette", "backward_roulette", "huber_delta", "error_beta"),
    *("depth_weight", "distortion_weight", "damping_distance", "nearness_weight", "revival_weight"),
)


class CudaStepper:
    longest_burst = 16
    state_key = "pace.CudaStepper"
    engine_type = CudaEngine
    step_kernels: tuple[str, ...] = ("run_forward", "run_backward", "apply_updates")

    def __init__(self, card: Card, train: TrainState) -> None:
        self._recipe = train.recipe
        self.engine = engine = self.engine_type(card, train.model.volume)
        self.samples_per_ray = torch.tensor([_FIRST_SAMPLES_PER_RAY, 0], device=card.device)  # the job's running means
        self.totals = dict.fromkeys(Sum, 0.0)  # of the latest burst
        engine.look_through(train.cameras)
        engine.job.assign(
            draw_table=train.error_map.draw_table,
            draw_table_size=len(train.error_map.draw_table),
            blocks_across=train.error_map.across,
            block_errors=train.error_map.errors,
            hit_mask=train.hit_mask,
            solid_density=train.recipe.occupancy_threshold,
            appearances=train.refinement.appearances,
            view_gradients=train.refinement.gradients,
            refine_poses=train.refinement.refine_poses,
            background=middle_grey(train.linear),
            running_means=self.samples_per_ray,
            **{name: getattr(train.recipe, name) for name in _FROM_THE_RECIPE},
        )
        engine.learn_with(train.optimiser, train.recipe, train.seed)
        self._allocate()
        engine.job.assign(**within_reach(_images(train), train.model.runtime))

    def run(self, batch: StepBatch) -> BurstStats:
        job, totals = self.engine.job, self.engine.zeros(len(Sum), dtype=torch.float64)
        job.assign(step_length=batch.step_length, batch=batch.samples, totals=totals)
        job.assign(table_lr=batch.lr_scale * self._recipe.table_lr, network_lr=batch.lr_scale * self._recipe.network_lr)
        # Only the card knows how much work each kernel has, so each gets all the warps that it could use.
        kernels = [(name, self.engine.resident_warps(name)) for name in self.step_kernels]
        with self.engine.running(marches=True) as run:
            for step in range(batch.first_step, batch.first_step + batch.steps):
                job.step_number = step
                for name, warps in kernels:
                    run(name, warps)
        self.totals = found = dict(zip(Sum, totals.tolist(), strict=True))
        return BurstStats(int(found[Sum.SAMPLES]), found[Sum.SQUARED_ERROR] / max(found[Sum.RAYS], 1))

    def _allocate(self) -> None:
        """All the memory that a step's samples will ever need."""
        engine, recipe = self.engine, self._recipe
        warps, sample_bytes = engine.resident_warps("run_forward"), program.sample_bytes(engine.levels)
        # A ray's weights sum to at most 1, so on average it shades at most 1 / roulette samples. This is more than ten
        # standard deviations beyond that, or else all its lattice points.
        shaded = int(min(2 / max(recipe.shading_roulette, 1e-9) + 32, 2 / recipe.last_step_length + 2))
        kept = _KEPT_ROOM * max(recipe.first_batch, recipe.last_batch)
        engine.job.assign(
            tally=engine.zeros(program.TALLY_BYTES, dtype=torch.uint8),
            shaded=engine.empty(warps, shaded, sample_bytes, dtype=torch.uint8),
            shaded_capacity=shaded,
            thin_samples=engine.empty(warps, program.MOST_THIN_SAMPLES, dtype=torch.int32),
            kept=engine.empty(kept, sample_bytes, dtype=torch.uint8),
            kept_capacity=kept,
        )


class CudaOccupancy(StillOccupancy):
    """A refresh is one kernel."""

    def __init__(self, card: Card, model: RadianceField, candidates: Tensor, recipe: Recipe) -> None:
        super().__init__(model, candidates, recipe)
        self.engine = CudaEngine(card, model.volume)
        self.engine.job.assign(
            occupied=model.volume.occupied,
            candidates=self._cells,
            peaks=self.peaks,
            empty_probe_interval=recipe.empty_probe_interval,
            occupancy_decay=recipe.occupancy_decay,
            peak_ceiling=recipe.occupancy_ceiling * recipe.occupancy_threshold,
        )

    def refresh(self, turn: int, random: np.random.Generator, hit_mask: Tensor) -> int:
        engine, count = self.engine, len(range(turn % REFRESH_SLICES, len(self._cells), REFRESH_SLICES))
        probes = engine.zeros(1, dtype=torch.int64)
        engine.job.assign(
            count=count, counts=probes, hit_mask=hit_mask, threshold=threshold_of(self.peaks, self._recipe)
        )
        # The pattern of turns repeats, and the kernel's number has only 32 bits.
        engine.job.assign(
            turn=turn % (REFRESH_SLICES * self._recipe.empty_probe_interval), seed=int(random.integers(1 << 63))
        )
        with engine.running(marches=False) as run:
            run("refresh_occupancy", math.ceil(count / program.TILE))
        hit_mask[GRID**3 :] = 0
        engine.volume.revision += 1
        return int(probes)


def _images(train: TrainState) -> dict[str, Tensor]:
    views, supplied = train.views, train.views.supplied
    arrays = {"pixels": views.colours, "true_depths": views.depths, "usable": views.usable}
    if supplied is not None:
        arrays |= {"supplied_rows": supplied.rows, "supplied_rays": supplied.rays}
    return {name: array for name, array in arrays.items() if array is not None}
