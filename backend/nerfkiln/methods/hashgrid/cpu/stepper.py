"""Whole steps of the default method in native code, many to a call."""

import math

import torch

from nerfkiln.compute.memory import large_zeros
from nerfkiln.interface import BurstStats
from nerfkiln.methods.hashgrid.cpu.engine import Engine, raw_bytes
from nerfkiln.methods.hashgrid.cpu.library import Operation
from nerfkiln.radiance.losses import middle_grey
from nerfkiln.radiance.stepper import StepBatch, TrainState

_CHUNK_SAMPLES = 640  # a chunk's activations stay in the second-level cache
_MOST_CHUNK_RAYS = 128
_FIRST_SAMPLES_PER_RAY = 64.0
_FROM_THE_RECIPE = (
    *("min_transmittance", "shading_roulette", "backward_roulette", "huber_delta", "error_beta"),
    *("table_beta", "table_clip", "table_decay", "network_decay"),
    *("depth_weight", "distortion_weight", "damping_distance", "nearness_weight"),
)


class CpuStepper:
    longest_burst = 16
    state_key = "pace.FusedStepper"

    def __init__(self, train: TrainState) -> None:
        recipe, optimiser, views = train.recipe, train.optimiser, train.views
        self._recipe, threads = recipe, train.model.runtime.threads
        self.samples_per_ray = torch.tensor([_FIRST_SAMPLES_PER_RAY], dtype=torch.float64, device="cpu")
        self.engine = engine = Engine(train.model.volume, train.model.runtime)
        engine.look_through(train.cameras)
        levels = engine.field.encoding.levels
        largest = max(level.entries for level in levels)
        self._most_chunks = 2 * max(recipe.first_batch, recipe.last_batch) // _CHUNK_SAMPLES + 2
        engine.job.assign(
            pixels=views.colours,
            true_depths=views.depths,
            usable=views.usable,
            supplied_rows=views.supplied and views.supplied.rows,
            supplied_rays=views.supplied and views.supplied.rays,
            draw_table=train.error_map.draw_table,
            draw_table_size=len(train.error_map.draw_table),
            blocks_across=train.error_map.across,
            block_errors=train.error_map.errors,
            hit_mask=train.hit_mask,
            solid_density=recipe.occupancy_threshold,
            appearances=train.refinement.appearances,
            view_gradients=train.refinement.gradients,
            refine_poses=train.refinement.refine_poses,
            table_variance=optimiser.variances["encoding.table"],
            weight_means=list(optimiser.means.values()),
            weight_variances=[optimiser.variances[name] for name in optimiser.means],
            background=middle_grey(train.linear),
            seed=train.seed * 0x9E3779B97F4A7C15 % (1 << 64),
            table_parts=math.ceil(1.5 * threads / len(levels)),
            chunk_results=raw_bytes(self._most_chunks * engine.library.chunk_bytes),
            # An entry's four floats, and a byte for every four entries; then room for the spare entries.
            table_gradients=[large_zeros((4 * largest + largest // 16 + 1024,)) for _ in range(threads)],
        )
        engine.job.assign(**{name: getattr(recipe, name) for name in _FROM_THE_RECIPE})

    def run(self, batch: StepBatch) -> BurstStats:
        job, rays = self.engine.job, batch.samples / max(float(self.samples_per_ray), 0.5)
        # An even number of chunks keeps two threads level.
        chunks = 2 * int(max(batch.samples / _CHUNK_SAMPLES, rays / _MOST_CHUNK_RAYS) / 2 + 0.999)
        job.chunks = min(chunks, self._most_chunks)
        job.chunk_rays = min(max(round(rays / job.chunks), 1), _MOST_CHUNK_RAYS)
        job.first_step, job.steps, job.step_length = batch.first_step, batch.steps, batch.step_length
        job.table_lr = batch.lr_scale * self._recipe.table_lr
        job.network_lr = batch.lr_scale * self._recipe.network_lr
        self.engine.run(Operation.TRAIN)
        self.samples_per_ray[0] = max(job.samples / (job.steps * job.chunks * job.chunk_rays), 0.5)
        return BurstStats(job.samples, job.squared_error / max(job.rays, 1))
