"""Training the default method on a card: three launches a step, and no waiting until the burst is over."""

import contextlib
import math

import numpy as np
import psutil
import torch
from torch import Tensor

from nerfkiln.compute.cuda.driver import Card
from nerfkiln.core.errors import KilnError
from nerfkiln.interface import BurstStats
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.engine import CudaEngine
from nerfkiln.methods.hashgrid.cuda.program import Sum
from nerfkiln.radiance.learner import StepBatch, TrainState
from nerfkiln.radiance.losses import middle_grey
from nerfkiln.radiance.occupancy import REFRESH_SLICES, StillOccupancy, threshold_of
from nerfkiln.radiance.recipe import Recipe
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.scene.space import GRID

_FIRST_SAMPLES_PER_RAY = 64.0
_MOST_OF_THE_GPU = 0.5  # of the memory that the model leaves free, for the images
_KEPT_ROOM = 2  # batches. The roulettes keep less than one, but a step may overshoot while its rays are still changing
_FROM_THE_RECIPE = (
    *("min_transmittance", "shading_roulette", "backward_roulette", "huber_delta", "error_beta"),
    *("table_beta", "table_clip", "table_decay", "network_decay"),
    *("depth_weight", "distortion_weight", "damping_distance", "nearness_weight"),
)


class CudaStepper:
    longest_burst = 16
    state_key = "pace.CudaStepper"

    def __init__(self, card: Card, train: TrainState) -> None:
        self._recipe, optimiser = train.recipe, train.optimiser
        self.engine = engine = CudaEngine(card, train.model.volume)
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
            table_variance=optimiser.variances["encoding.table"],
            weight_means=list(optimiser.means.values()),
            weight_variances=[optimiser.variances[name] for name in optimiser.means],
            background=middle_grey(train.linear),
            seed=train.seed * 0x9E3779B97F4A7C15 % (1 << 64),
            running_means=self.samples_per_ray,
            **{name: getattr(train.recipe, name) for name in _FROM_THE_RECIPE},
        )
        self._allocate()
        engine.job.assign(**_placed_images(train, card.device))

    def run(self, batch: StepBatch) -> BurstStats:
        job, totals = self.engine.job, self.engine.zeros(len(Sum), dtype=torch.float64)
        job.assign(step_length=batch.step_length, batch=batch.samples, totals=totals)
        job.assign(table_lr=batch.lr_scale * self._recipe.table_lr, network_lr=batch.lr_scale * self._recipe.network_lr)
        # Only the card knows how much work each kernel has, so each gets all the warps that it could use.
        kernels = [
            (name, self.engine.resident_warps(name)) for name in ("run_forward", "run_backward", "apply_updates")
        ]
        with self.engine.running(marches=True) as run:
            for step in range(batch.first_step, batch.first_step + batch.steps):
                job.step_number = step
                for name, warps in kernels:
                    run(name, warps)
        self.totals = found = dict(zip(Sum, totals.tolist(), strict=True))
        return BurstStats(int(found[Sum.SAMPLES]), found[Sum.SQUARED_ERROR] / max(found[Sum.RAYS], 1))

    def _allocate(self) -> None:
        """All the memory that steps will ever need."""
        engine, recipe = self.engine, self._recipe
        warps, sample_bytes = engine.resident_warps("run_forward"), program.sample_bytes(engine.levels)
        # A ray's weights sum to at most 1, so on average it shades at most 1 / roulette samples. This is more than ten
        # standard deviations beyond that, or else all its lattice points.
        shaded = int(min(2 / max(recipe.shading_roulette, 1e-9) + 32, 2 / recipe.last_step_length + 2))
        kept = _KEPT_ROOM * max(recipe.first_batch, recipe.last_batch)
        entries = len(engine.field.encoding.table)
        spans = math.ceil(entries / (program.LINE * program.SPAN))
        engine.job.assign(
            tally=engine.zeros(program.TALLY_BYTES, dtype=torch.uint8),
            shaded=engine.empty(warps, shaded, sample_bytes, dtype=torch.uint8),
            shaded_capacity=shaded,
            thin_samples=engine.empty(warps, program.MOST_THIN_SAMPLES, dtype=torch.int32),
            kept=engine.empty(kept, sample_bytes, dtype=torch.uint8),
            kept_capacity=kept,
            weight_gradients=engine.zeros(program.weight_tiles(engine.levels), program.TILE**2),
            table_gradient=engine.zeros(entries, 4),
            touched=engine.zeros(spans, program.SPAN, dtype=torch.uint8),
            touched_spans=spans,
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


def _placed_images(train: TrainState, device: torch.device) -> dict[str, Tensor]:
    """On the card if they fit. Otherwise in pinned host memory, which kernels can read too: a step takes few pixels."""
    views, supplied = train.views, train.views.supplied
    arrays = {"pixels": views.colours, "true_depths": views.depths, "usable": views.usable}
    if supplied is not None:
        arrays |= {"supplied_rows": supplied.rows, "supplied_rays": supplied.rays}
    present = {name: array for name, array in arrays.items() if array is not None}
    if sum(array.nbytes for array in present.values()) < _MOST_OF_THE_GPU * train.model.runtime.free_bytes():
        return {name: array.to(device) for name, array in present.items()}
    train.model.runtime.note("The images do not fit on the GPU, which reads them from main memory. That is slower.")
    # Pinning makes a copy, whose size torch rounds up to a power of two.
    if sum(1 << array.nbytes.bit_length() for array in present.values()) < psutil.virtual_memory().available:
        with contextlib.suppress(RuntimeError):  # the system limits pinned memory further
            return {name: array.pin_memory() for name, array in present.items()}
    raise KilnError("The images fit neither on the GPU nor in the memory that it can share. Use a larger downscale.")
