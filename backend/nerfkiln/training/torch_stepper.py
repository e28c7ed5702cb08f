"""Steps of any method on any device, through torch's autograd."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from nerfkiln.core.errors import KilnError
from nerfkiln.kernels.lattice import Rays
from nerfkiln.model.methods import find_method
from nerfkiln.rendering.tracing import UNLIMITED, Marching, Traced
from nerfkiln.training import losses
from nerfkiln.training.drawing import COLUMNS, Drawer, Drawn, meet_mirrors
from nerfkiln.training.graphs import Replayer
from nerfkiln.training.occupancy import mark_met
from nerfkiln.training.stepper import Burst, Lesson, Outcome

_FIRST_PACE = (8.0, 24.0, 64.0, 64.0)
_HEADROOM = 1.3
_FEWEST_RAYS = 16
_LOSS_SCALE = 16.0  # lifts small gradients into half precision's range; both optimisers ignore the scale


class TorchStepper:
    """With `fixed`, the default on CUDA, every buffer has a set capacity, and a step never waits for the device."""

    def __init__(self, lesson: Lesson, fixed: bool | None = None) -> None:
        runtime = lesson.model.runtime
        self._lesson, self._device, self._method = lesson, runtime.device, find_method(lesson.model.method)
        on_cuda = self._device.type == "cuda" and runtime.kernels != "reference"
        self._fixed = on_cuda if fixed is None else fixed
        self.longest_burst = 16 if self._fixed else 1
        self.pace = torch.tensor(_FIRST_PACE, dtype=torch.float64, device="cpu")  # rows a ray, for each capacity
        self._drawer, self._stream = Drawer(lesson), torch.cuda.Stream(self._device) if on_cuda else None
        normals = lesson.pixels.mirror_normals
        self._mirror_normals = None if normals is None else normals.to(lesson.model.runtime.device)
        self._take_step = Replayer(self.step, self._device) if on_cuda else self.step
        self._batch_share = 1.0
        # All that changes between replays of a graph lives on the device.
        self._step, self._rate_scale, self._squared_error = torch.zeros(3, device=self._device)
        self._demand = torch.zeros(len(UNLIMITED), dtype=torch.int64, device=self._device)
        self._rows = torch.zeros(0, COLUMNS, device=self._device)
        self._capacities = UNLIMITED

    def run(self, burst: Burst) -> Outcome:
        while True:
            try:
                with self._own_stream():
                    return self._run(burst)
            except torch.OutOfMemoryError as error:
                self._batch_share /= 2
                self._rows = self._rows[:0]
                if self._batch_share < 1 / 64:
                    message = "The GPU is out of memory. Close other programs that use it, or train on the CPU."
                    raise KilnError(message) from error

    def step(self) -> None:
        lesson, drawn = self._lesson, Drawn.unpack(self._rows)
        adjustments = lesson.adjustments
        rays = lesson.views.rays(drawn.view, drawn.x, drawn.y, drawn.jitter)
        if self._mirror_normals is not None:
            rays, drawn = meet_mirrors(rays, drawn, self._mirror_normals)
        rays = replace(rays, far=rays.far * drawn.usable)
        code = None if adjustments.appearances is None else adjustments.appearances[drawn.view].requires_grad_()
        adjusted = [rays.origins.requires_grad_(), rays.directions.requires_grad_()] if adjustments.refine_poses else []
        marching = Marching(self._step, lesson.recipe.stop, self._capacities, lesson.recipe.damping_distance)
        traced = self._method.sampler(lesson.model.volume, rays, marching)
        loss, errors = self._loss(traced, rays, drawn, code)

        parameters = list(lesson.optimiser.parameters.values())
        leaves = [*parameters, *adjusted, *([] if code is None else [code])]
        gradients = list(torch.autograd.grad(_LOSS_SCALE * loss, leaves, allow_unused=True))
        lesson.optimiser.step(gradients[: len(parameters)], self._rate_scale)
        with torch.no_grad():
            self._adjust(rays, drawn, gradients[len(parameters) :])
            mark_met(lesson.met, traced, drawn.truth[:, 3], lesson.recipe.occupancy_threshold)
            counted, known = traced.complete * drawn.usable, lesson.attention.errors[drawn.block]
            lesson.attention.errors.index_copy_(
                0, drawn.block, known.lerp(errors, counted * (1 - lesson.recipe.error_memory))
            )
            self._squared_error += (errors * counted).mean()
            self._demand[-len(traced.demand) :] += traced.demand

    def _run(self, burst: Burst) -> Outcome:
        self._plan(burst.batch * self._batch_share)
        self._step.fill_(burst.step)
        self._rate_scale.fill_(burst.rate_scale)
        self._demand.zero_()
        self._squared_error.zero_()
        for rows in (
            self._drawer.draw(burst.steps * len(self._rows), burst.first_step).to(self._device).split(len(self._rows))
        ):
            self._rows.copy_(rows)
            self._take_step()
        if self._method.after_step is not None:
            with torch.no_grad():
                if self._method.after_step(self._lesson.model.volume.field, burst.fraction):
                    for variance in self._lesson.optimiser.variances.values():
                        variance.zero_()
        demand = self._demand.cpu()
        self.pace.lerp_(demand.double() / (burst.steps * len(self._rows)), 1.0 if self._fixed else 0.5)
        rows_evaluated = [burst.steps * (capacity or 0) for capacity in self._capacities]
        samples = sum(max(int(used), rows) if used else 0 for used, rows in zip(demand, rows_evaluated, strict=True))
        return Outcome(samples, float(self._squared_error) / burst.steps)

    def _plan(self, batch: float) -> None:
        """Size the buffers for about `batch` kept samples. Fixed ones change seldom: each change needs a new graph."""
        pace, count = self.pace.clamp(0, 4096).tolist(), len(self._rows)
        wanted = max(round(batch / max(pace[-1], 0.5)), _FEWEST_RAYS)
        if self._fixed and 0.8 * wanted < count < 1.25 * wanted:
            needs = zip(pace, self._capacities, strict=True)
            if all(1.05 * each * count < (capacity or 0) < 2 * each * count + 1024 for each, capacity in needs):
                return
        self._rows = torch.zeros(wanted, COLUMNS, device=self._device)
        if self._fixed:
            self._capacities = [128 * math.ceil(_HEADROOM * each * wanted / 128 + 4) for each in pace]
        if isinstance(self._take_step, Replayer):
            self._take_step.forget()

    def _loss(self, traced: Traced, rays: Rays, drawn: Drawn, code: Tensor | None) -> tuple[Tensor, Tensor]:
        model, recipe = self._lesson.model, self._lesson.recipe
        colour = traced.colour if code is None else traced.colour * code[:, 0] + traced.alpha[:, None] * code[:, 1]
        each, errors = losses.picture_loss(colour, traced.alpha, drawn.truth, model.encoding.linear, recipe)
        loss = (each * traced.complete * drawn.usable).sum()
        if recipe.depth_weight and self._lesson.pixels.depths is not None:
            loss = loss + recipe.depth_weight * losses.depth_loss(
                traced, rays, drawn.depth, self._step, model.unbounded
            )
        if recipe.distortion_weight:
            loss = loss + recipe.distortion_weight * losses.distortion_loss(traced)
        if recipe.nearness_weight:
            loss = loss + recipe.nearness_weight * losses.nearness_loss(traced, recipe.damping_distance)
        if self._method.losses is not None:
            loss = loss + len(rays) * self._method.losses(model.volume.field, traced)
        if traced.coarse is not None:
            loss = loss + self._loss(traced.coarse, rays, drawn, code)[0]
        return loss, errors

    def _adjust(self, rays: Rays, drawn: Drawn, gradients: Sequence[Tensor | None]) -> None:
        adjustments = self._lesson.adjustments
        if adjustments.gradients is None:
            return
        pose, code = rays.near.new_zeros(2, len(rays), 6)
        if adjustments.refine_poses and gradients[0] is not None and gradients[1] is not None:
            lever = rays.origins - self._lesson.views.poses[drawn.view, :, 3]
            torque = torch.linalg.cross(lever, gradients[0]) + torch.linalg.cross(rays.directions, gradients[1])
            pose = torch.cat([gradients[0], torque], 1)
        if adjustments.appearances is not None and gradients[-1] is not None:
            code = gradients[-1].flatten(1)
        adjustments.gradients.index_add_(0, drawn.view, torch.cat([pose, code], 1) / _LOSS_SCALE)

    @contextlib.contextmanager
    def _own_stream(self) -> Iterator[None]:
        """A graph cannot be captured on the default stream."""
        if self._stream is None:
            yield
            return
        outside = torch.cuda.current_stream(self._device)
        self._stream.wait_stream(outside)
        with torch.cuda.stream(self._stream):
            yield
        outside.wait_stream(self._stream)
