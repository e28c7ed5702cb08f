"""Whole steps of the default method in native code, many to a call."""

import math

import torch

from nerfkiln.compute.host import large_zeros
from nerfkiln.compute.structs import Struct
from nerfkiln.interface import BurstStats
from nerfkiln.methods.hashgrid.cpu import jobs
from nerfkiln.methods.hashgrid.cpu.engine import CpuEngine, GridEngine, cameras_of
from nerfkiln.radiance.learner import StepBatch, TrainState
from nerfkiln.radiance.losses import middle_grey
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Rates

_CHUNK_SAMPLES = 640  # a chunk's activations stay in the second-level cache
_FIRST_SAMPLES_PER_RAY = 64.0  # a guess, until a burst has measured it
_FEWEST_SAMPLES_PER_RAY = 0.5  # it bounds the rays of a step in which nearly all miss
_TABLE_TASKS_A_THREAD = 1.5  # at least, so that a thread that ends early finds more to do
_SEED_SPREAD = 0x9E3779B97F4A7C15  # 2^64 over the golden ratio: seeds that are neighbours differ in many bits


class CpuStepper:
    longest_burst = 16
    state_key = "pace.FusedStepper"
    engine_type = CpuEngine
    operation = jobs.TRAIN

    def __init__(self, train: TrainState) -> None:
        self._recipe = recipe = train.recipe
        self.samples_per_ray = torch.tensor([_FIRST_SAMPLES_PER_RAY], dtype=torch.float64, device="cpu")
        self.engine = engine = self.engine_type(train.model.volume, train.model.runtime, "TrainSpace")
        self._most_chunks = 2 * max(recipe.first_batch, recipe.last_batch) // _CHUNK_SAMPLES + 2
        loss = jobs.LossSettings(background=middle_grey(train.linear), appearances=train.refinement.appearances)
        self.job = job = jobs.TrainJob(
            cameras=cameras_of(train.cameras),
            pixels=_pixel_source(train),
            loss=with_recipe(loss, recipe),
            update=update_job(engine, train.optimiser, recipe, train.seed, self._most_chunks),
            block_errors=train.error_map.errors,
            hit_mask=train.hit_mask,
            view_gradients=train.refinement.gradients,
            refine_poses=train.refinement.refine_poses,
            chunk_reports=engine.allocate("ChunkReport", self._most_chunks),
        )
        with_recipe(job, recipe)

    def run(self, batch: StepBatch) -> BurstStats:
        job, update = self.job, self.job.update
        rays = batch.samples / max(float(self.samples_per_ray), _FEWEST_SAMPLES_PER_RAY)
        # An even number of chunks keeps two threads level.
        chunks = 2 * int(max(batch.samples / _CHUNK_SAMPLES, rays / jobs.MOST_CHUNK_RAYS) / 2 + 0.999)
        update.chunks = min(max(chunks, 2), self._most_chunks)
        job.chunk_rays = min(max(round(rays / update.chunks), 1), jobs.MOST_CHUNK_RAYS)
        update.table_lr = batch.lr_scale * self._recipe.table_lr
        update.network_lr = batch.lr_scale * self._recipe.network_lr
        job.assign(marching=self.engine.marching(batch.step_length, self._recipe.min_transmittance))
        update.first_step, update.steps = batch.first_step, batch.steps
        job.assign(samples=0, backward_samples=0, rays=0, squared_error=0)
        self.engine.run(self.operation, job)
        self.samples_per_ray[0] = max(
            job.samples / (batch.steps * update.chunks * job.chunk_rays), _FEWEST_SAMPLES_PER_RAY
        )
        return BurstStats(job.samples, job.squared_error / max(job.rays, 1))


def update_job(engine: GridEngine, optimiser: Optimiser, rates: Rates, seed: int, most_chunks: int) -> jobs.UpdateJob:
    threads = len(engine.crew.workspaces)
    job = jobs.UpdateJob(
        table_variance=optimiser.variances["encoding.table"],
        weight_means=list(optimiser.means.values()),
        weight_variances=[optimiser.variances[name] for name in optimiser.means],
        seed=seed * _SEED_SPREAD % (1 << 64),
        gradients=engine.allocate("Gradients", most_chunks),
        table_parts=math.ceil(_TABLE_TASKS_A_THREAD * threads / engine.levels),
    )
    engine.run(jobs.MEASURE_TABLE_SCRATCH, with_recipe(job, rates))
    job.assign(table_scratch=[large_zeros((job.table_scratch_quads, 4)) for _ in range(threads)])
    return job


def with_recipe(struct: Struct, recipe: Rates) -> Struct:
    """Set each member that has a namesake in the recipe."""
    struct.assign(**{name: value for name, value in vars(recipe).items() if name in struct.members})
    return struct


def _pixel_source(train: TrainState) -> jobs.PixelSource:
    views = train.views
    return jobs.PixelSource(
        colours=views.colours,
        depths=views.depths,
        usable=views.usable,
        supplied_rows=views.supplied and views.supplied.rows,
        supplied_rays=views.supplied and views.supplied.rays,
        draw_table=train.error_map.draw_table,
        draw_table_size=len(train.error_map.draw_table),
        blocks_across=train.error_map.across,
    )
