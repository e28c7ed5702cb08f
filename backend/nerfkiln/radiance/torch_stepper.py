"""Steps of any field on any device, through torch's autograd. It is also the twin of the fused steppers."""

import contextlib
import math
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from nerfkiln.interface import BurstStats
from nerfkiln.radiance import losses
from nerfkiln.radiance.learner import StepBatch, TrainState
from nerfkiln.radiance.marching import UNLIMITED, Marched, MarchSettings
from nerfkiln.radiance.occupancy import mark_hits
from nerfkiln.radiance.pixel_sampler import COLUMNS, Drawn, PixelSampler
from nerfkiln.radiance.sampling import Rays

_FIRST_SAMPLES_PER_RAY = (8.0, 24.0, 64.0, 64.0)  # a guess, for each of `MarchSettings.capacities`
_FEWEST_RAYS = 16
_SMALLEST_BATCH_SHARE = 1 / 64  # to which a lack of memory may shrink the batch
_LOSS_SCALE = 16.0  # lifts small gradients into half precision's range; both optimisers ignore the scale
# Fixed buffers are this much larger than is needed. A new size costs a new graph and a wait for the device, so they are
# kept until they are nearly full, or half idle, or the rays that are wanted differ by this factor.
_HEADROOM, _NEARLY_FULL, _RAY_TOLERANCE = 1.3, 0.95, 1.5


class TorchStepper:
    """With `fixed`, the default on CUDA, every buffer has a set capacity, and a step never waits for the device."""

    state_key = "pace.TorchStepper"

    def __init__(self, state: TrainState, fixed: bool | None = None) -> None:
        runtime = state.model.runtime
        self._state, self._device = state, runtime.device
        uses_graph = runtime.device.type == "cuda" and runtime.kernels == "portable"
        self._fixed = uses_graph if fixed is None else fixed
        self.longest_burst = 16 if self._fixed else 1
        self.samples_per_ray = torch.tensor(_FIRST_SAMPLES_PER_RAY, dtype=torch.float64, device="cpu")
        self.pixels = PixelSampler(state)
        self._stream = torch.cuda.Stream(self._device) if uses_graph else None
        self._replayer = None
        if uses_graph:
            from nerfkiln.compute.warp import GraphReplayer

            self._replayer = GraphReplayer(self.step, self._device, runtime.note)
        self._batch_share = 1.0
        self._free_bytes = runtime.free_bytes() if runtime.on_gpu else None  # on a CPU, a run must repeat exactly
        self._capacities = UNLIMITED
        # All that changes between replays of a graph lives on the device.
        self.rows = torch.zeros(0, COLUMNS, device=self._device)
        self.step_length, self.lr_scale, self._squared_error = torch.zeros(3, device=self._device)
        self._demand = torch.zeros(len(UNLIMITED), dtype=torch.int64, device=self._device)

    def run(self, batch: StepBatch) -> BurstStats:
        while True:
            try:
                with self._own_stream():
                    return self._run(batch)
            except torch.OutOfMemoryError:
                self._batch_share /= 2
                self.rows = self.rows[:0]
                if self._batch_share < _SMALLEST_BATCH_SHARE:
                    raise
                self._state.model.runtime.note("The GPU ran out of memory, so training went on with smaller batches.")

    def step(self) -> None:
        """One step on the pixels in `rows`, at `step_length` and `lr_scale`."""
        state, drawn = self._state, Drawn.unpack(self.rows)
        recipe, refinement = state.recipe, state.refinement
        rays = drawn.rays(state.cameras, state.views.supplied is not None)
        moved = [rays.origins.requires_grad_(), rays.directions.requires_grad_()] if refinement.refine_poses else []
        appearance = None if refinement.appearances is None else refinement.appearances[drawn.view].requires_grad_()
        settings = MarchSettings(
            self.step_length, recipe.min_transmittance, None, self._capacities, recipe.damping_distance
        )
        marched = state.model.sampler(state.model.volume, rays, settings)
        loss, errors = self._loss(marched, rays, drawn, appearance)

        parameters = list(state.optimiser.parameters.values())
        leaves = [*parameters, *moved, *([] if appearance is None else [appearance])]
        gradients = list(torch.autograd.grad(_LOSS_SCALE * loss, leaves, allow_unused=True))
        state.optimiser.step(gradients[: len(parameters)], self.lr_scale)
        with torch.no_grad():
            self._add_view_gradients(rays, drawn, gradients[len(parameters) :])
            slabs = state.model.volume.field.slabs
            mark_hits(state.hit_mask, marched, drawn.truth[:, 3], recipe.occupancy_threshold, slabs)
            counted, known = marched.complete * drawn.usable, state.error_map.errors[drawn.block]
            state.error_map.errors.index_copy_(0, drawn.block, known.lerp(errors, counted * (1 - recipe.error_beta)))
            self._squared_error += (errors * counted).mean()
            self._demand[-len(marched.demand) :] += marched.demand

    def size_buffers(self, samples: float, step_length: float) -> None:
        """For about so many kept samples a step, or as many as a GPU has room for."""
        per_ray, count = self.samples_per_ray.clamp(0, 4096).tolist(), len(self.rows)
        rays = samples / max(per_ray[-1], 0.5)
        if self._free_bytes is not None:
            footprint, free = self._state.model.volume.footprint, self._free_bytes
            by_training = footprint.most_samples(free, training=True) / max(per_ray[-1], 0.5)
            by_prepass = footprint.most_samples(free, training=False) / max(*per_ray, 0.5)
            rays = min(rays, by_training, by_prepass, footprint.most_rays(free, step_length))
        wanted = max(round(rays * self._batch_share), _FEWEST_RAYS)
        if self._fixed and wanted / _RAY_TOLERANCE < count < wanted * _RAY_TOLERANCE:
            needs, rooms = [each * count for each in per_ray], [capacity or 0 for capacity in self._capacities]
            has_room = all(need < _NEARLY_FULL * room for need, room in zip(needs, rooms, strict=True))
            if has_room and sum(rooms) < 2 * sum(needs) + 4096:
                return
        self.rows = torch.zeros(wanted, COLUMNS, device=self._device)
        if self._fixed:
            self._capacities = [128 * math.ceil(_HEADROOM * each * wanted / 128 + 4) for each in per_ray]
        if self._replayer:
            self._replayer.forget()

    def _run(self, batch: StepBatch) -> BurstStats:
        self.size_buffers(batch.samples, batch.step_length)
        self.step_length.fill_(batch.step_length)
        self.lr_scale.fill_(batch.lr_scale)
        self._demand.zero_()
        self._squared_error.zero_()
        rays = batch.steps * len(self.rows)
        for rows in self.pixels.draw(rays, batch.first_step).to(self._device).split(len(self.rows)):
            self.rows.copy_(rows)
            (self._replayer or self.step)()
        demand = self._demand.cpu()
        self.samples_per_ray.lerp_(demand.double() / rays, 1.0 if self._fixed else 0.5)
        if self._fixed:  # padding does not count as samples, nor does what found no room
            demand = demand.minimum(batch.steps * demand.new_tensor(self._capacities))
        return BurstStats(int(demand.sum()), float(self._squared_error) / batch.steps)

    def _loss(self, marched: Marched, rays: Rays, drawn: Drawn, appearance: Tensor | None) -> tuple[Tensor, Tensor]:
        """The sum, and each ray's mean squared error."""
        state, recipe = self._state, self._state.recipe
        colour, volume = marched.colour, state.model.volume
        if appearance is not None:
            colour = colour * appearance[:, 0] + marched.alpha[:, None] * appearance[:, 1]
        each, errors = losses.picture_loss(
            colour, marched.alpha, drawn.truth, drawn.is_alpha_known, state.linear, recipe
        )
        loss = (each * marched.complete * drawn.usable).sum()
        if recipe.depth_weight and state.views.depths is not None:
            off_surface = losses.depth_loss(marched, rays, drawn.depth, self.step_length, volume.unbounded)
            loss = loss + recipe.depth_weight * off_surface
        if recipe.distortion_weight:
            loss = loss + recipe.distortion_weight * losses.distortion_loss(marched)
        if recipe.nearness_weight:
            loss = loss + recipe.nearness_weight * losses.nearness_loss(marched, recipe.damping_distance)
        if recipe.revival_weight:
            alphas = drawn.truth[:, 3] * marched.complete * drawn.usable
            loss = loss + recipe.revival_weight * losses.revival_loss(marched, alphas)
        loss = loss + len(rays) * volume.field.own_loss(marched)
        if marched.coarse is not None:
            loss = loss + self._loss(marched.coarse, rays, drawn, appearance)[0]
        return loss, errors

    def _add_view_gradients(self, rays: Rays, drawn: Drawn, gradients: Sequence[Tensor | None]) -> None:
        """`gradients` are those of the origins and directions if poses are refined, then of the appearances."""
        refinement = self._state.refinement
        if refinement.gradients is None:
            return
        pose, appearance = rays.near.new_zeros(2, len(rays), 6)
        if refinement.refine_poses and gradients[0] is not None and gradients[1] is not None:
            lever = rays.origins - self._state.cameras.poses[drawn.view, :, 3]
            turn = torch.linalg.cross(lever, gradients[0]) + torch.linalg.cross(rays.directions, gradients[1])
            pose = torch.cat([gradients[0], turn], 1)
        if refinement.appearances is not None and gradients[-1] is not None:
            appearance = gradients[-1].flatten(1)
        refinement.gradients.index_add_(0, drawn.view, torch.cat([pose, appearance], 1) / _LOSS_SCALE)

    @contextlib.contextmanager
    def _own_stream(self) -> Iterator[None]:
        """A graph cannot be captured on the default stream."""
        if self._stream is None:
            yield
            return
        outside = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(outside)
        try:
            with torch.cuda.stream(self._stream):
                yield
        finally:
            outside.wait_stream(self._stream)
