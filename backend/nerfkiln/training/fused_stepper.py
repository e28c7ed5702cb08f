"""Whole steps of the default method in native code, many to a call."""

import torch

from nerfkiln.compute.memory import large_zeros
from nerfkiln.fused.engine import Engine, raw_bytes
from nerfkiln.fused.library import Operation
from nerfkiln.training.losses import ALPHA_WEIGHT, TONE_TOE, middle_grey
from nerfkiln.training.stepper import Burst, Lesson, Outcome

_CHUNK_SAMPLES = 640  # a chunk's activations stay in the second-level cache
_MOST_CHUNK_RAYS = 128
_FIRST_PACE = 64.0
_FROM_THE_RECIPE = (
    *("stop", "faint", "thinning", "error_clip", "error_memory"),
    *("table_memory", "table_clip", "table_decay", "network_decay"),
    *("depth_weight", "distortion_weight", "damping_distance", "nearness_weight"),
)


class FusedStepper:
    longest_burst = 16

    def __init__(self, lesson: Lesson) -> None:
        model, recipe, optimiser = lesson.model, lesson.recipe, lesson.optimiser
        self._recipe, threads = recipe, model.runtime.threads
        self.pace = torch.tensor([_FIRST_PACE], dtype=torch.float64, device="cpu")
        self.engine = engine = Engine(model.volume, threads, model.runtime.build)
        engine.look_through(lesson.views)
        levels = engine.field.encoding.levels
        largest = max(level.entries for level in levels)
        self._most_chunks = 2 * max(recipe.first_batch, recipe.last_batch) // _CHUNK_SAMPLES + 2
        engine.job.assign(
            pixels=lesson.pixels.colours,
            true_depths=lesson.pixels.depths,
            mirror_normals=lesson.pixels.mirror_normals,
            usable=lesson.pixels.usable,
            tickets=lesson.attention.tickets,
            ticket_count=len(lesson.attention.tickets),
            blocks_across=lesson.attention.across,
            block_errors=lesson.attention.errors,
            met=lesson.met,
            solid=recipe.occupancy_threshold,
            appearances=lesson.adjustments.appearances,
            view_gradients=lesson.adjustments.gradients,
            refine_poses=lesson.adjustments.refine_poses,
            table_variance=optimiser.variances["encoding.table"],
            weight_means=list(optimiser.means.values()),
            weight_variances=[optimiser.variances[name] for name in optimiser.means],
            tone_toe=TONE_TOE,
            background=middle_grey(model.encoding.linear),
            alpha_weight=ALPHA_WEIGHT,
            seed=lesson.seed * 0x9E3779B97F4A7C15 % (1 << 64),
            table_parts=-(-3 * threads // (2 * len(levels))),
            chunk_results=raw_bytes(self._most_chunks * engine.library.chunk_bytes),
            # An entry's four floats, and a byte for every four entries; then room for the spare entries.
            table_gradients=[large_zeros((4 * largest + largest // 16 + 1024,)) for _ in range(threads)],
        )
        engine.job.assign(**{name: getattr(recipe, name) for name in _FROM_THE_RECIPE})

    def run(self, burst: Burst) -> Outcome:
        job, samples_a_ray = self.engine.job, max(float(self.pace), 0.5)
        rays = burst.batch / samples_a_ray
        # An even number of chunks keeps two threads level.
        chunks = 2 * int(max(burst.batch / _CHUNK_SAMPLES, rays / _MOST_CHUNK_RAYS) / 2 + 0.999)
        job.chunks = min(chunks, self._most_chunks)
        job.chunk_rays = min(max(round(rays / job.chunks), 1), _MOST_CHUNK_RAYS)
        job.first_step, job.steps, job.step = burst.first_step, burst.steps, burst.step
        job.table_rate = burst.rate_scale * self._recipe.table_rate
        job.network_rate = burst.rate_scale * self._recipe.network_rate
        self.engine.run(Operation.TRAIN)
        self.pace[0] = max(job.samples / (job.steps * job.chunks * job.chunk_rays), 0.5)
        return Outcome(job.samples, job.squared_error / max(job.rays, 1))
