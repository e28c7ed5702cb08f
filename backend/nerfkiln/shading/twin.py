"""The shader's colours and training steps in plain torch: the fused kernels' oracle, and the path for any device."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.colour import TONE_TOE
from nerfkiln.radiance.kernels.reference import FEATURES
from nerfkiln.radiance.losses import LIGHT_ERROR_LIMIT, light_loss
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.shading.points import SurfacePoints
from nerfkiln.shading.poses import Poses
from nerfkiln.shading.recipe import RUN, ShadingRecipe
from nerfkiln.shading.shader import Material, Shader, posed

_POINTS_AT_ONCE = 1 << 16  # the reference encoding keeps every corner of every level: 300 MB


class TorchShading:
    @staticmethod
    def prepare(runtime: Runtime, is_carried: bool = False) -> None:
        """Compile whatever it needs."""

    def __init__(self, shader: Shader, runtime: Runtime) -> None:
        self._shader, self._runtime = shader, runtime

    @torch.no_grad()
    def colours(self, points: Tensor, directions: Tensor, settle: bool, poses: Tensor | None = None) -> Tensor:
        """(n, 3), at points of the grid. With `settle`, they are first moved onto the surface. A carried shader takes
        their packed `poses` instead."""

        def colours_of(some: slice) -> Tensor:
            at, along = points[some], directions[some]
            at = self._shader.settled(at, along) if settle else at
            return self._shader(at, along, None if poses is None else Poses.of(poses[some]))

        firsts = range(0, max(len(points), 1), _POINTS_AT_ONCE)
        return torch.cat([colours_of(slice(first, first + _POINTS_AT_ONCE)) for first in firsts])

    @torch.no_grad()
    def materials(self, points: Tensor) -> Material:
        return Material.of(torch.cat([self._shader.geometry(some) for some in points.split(_POINTS_AT_ONCE)]))

    def begin(
        self, points: Tensor, optimiser: Optimiser, recipe: ShadingRecipe, seed: int, poses: Tensor | None = None
    ) -> None:
        """Make ready to learn from packed `points`, and if they are carried, their packed `poses`."""
        self._poses = poses
        self._points, self._optimiser, self._recipe, self._seed = points, optimiser, recipe, seed

    def take_steps(self, first_step: int, steps: int, batch: int, lr_scale: float, is_two_sided: bool) -> float:
        """Returns the light's mean squared error."""
        floats, error = self._runtime.floats, 0.0
        for step in range(first_step, first_step + steps):
            random = np.random.default_rng([self._seed, step, 2])
            rows = (random.integers(len(self._points), size=(batch // RUN, 1)) + np.arange(RUN)) % len(self._points)
            truth = SurfacePoints.of(self._points[rows.ravel()].to(self._runtime.device))
            heights = floats(random.triangular(-1, 0, 1, rows.size))
            poses = None if self._poses is None else Poses.of(self._poses[rows.ravel()].to(self._runtime.device))
            gradients, squared_error = shading_gradients(
                self._shader, truth, heights, self._recipe, is_two_sided, poses
            )
            self._optimiser.step(gradients, floats(lr_scale))
            error = error + squared_error  # type: ignore[assignment]
        return float(error) / steps


def shading_gradients(
    shader: Shader,
    truth: SurfacePoints,
    heights: Tensor,
    recipe: ShadingRecipe,
    is_two_sided: bool,
    poses: Poses | None = None,
) -> tuple[Sequence[Tensor], Tensor]:
    """Of the shader's parameters, and the light's mean squared error. Each point is lifted by its height, -1 to 1.

    A carried point lies exactly on its surface, so its height tells instead whether it is a hole. A hole has no other
    loss.
    """
    solid = torch.ones_like(truth.has_tilt) if poses is None else 1 - poses.is_hole
    heights = heights if poses is None else poses.is_hole[:, 0]
    features = shader.encoding(truth.places + shader.shell * heights[:, None] * truth.normals)
    if_opaque, if_glass = features.new_tensor([recipe.light_shares, recipe.glass_light_shares])
    shares = if_opaque.lerp(if_glass, truth.transmission).repeat_interleave(FEATURES, 1)
    geometry = shader.material_network(features.detach().lerp(features, shares)).float()
    steered = posed(geometry, poses).clone()
    steered.register_hook(lambda at: recipe.steering * at.clamp(-recipe.steering_limit, recipe.steering_limit))
    colour = shader.lit(
        Material.of(steered), shader.response(geometry, truth.directions, poses), truth.directions, poses
    )
    of_light = light_loss(colour, truth.light)
    error = ((colour.detach() - truth.light) / (colour.detach() + TONE_TOE)).clamp(min=-LIGHT_ERROR_LIMIT)

    material = Material.of(posed(shader.material_network(features).float(), poses))
    is_flipped = is_two_sided & ((material.normal * truth.normals).sum(-1, keepdim=True) < 0)
    side = 1 - 2 * is_flipped

    def huber(found: Tensor, wanted: Tensor, delta: float = recipe.pass_delta) -> Tensor:
        return torch.nn.functional.huber_loss(found, wanted, reduction="none", delta=delta)

    passes = huber(material.normal, side * truth.normals) + truth.has_tilt * huber(material.tilt, side * truth.tilts)
    passes += huber(material.root_albedo, truth.root_albedo) + huber(material.root_emission, truth.root_emission)
    losses = (of_light + recipe.pass_weight * passes + recipe.tilt_prior / 2 * material.tilt**2).sum(1)
    losses += recipe.pass_weight * huber(material.transmission, truth.transmission)[:, 0]
    for found, wanted in ((material.root_albedo, truth.root_albedo), (material.root_emission, truth.root_emission)):
        losses += recipe.pass_weight * recipe.hue_boost * huber(_hue(found), _hue(wanted), recipe.hue_delta).sum(1)
    loss = (solid[:, 0] * losses + recipe.height_weight * huber(material.height, side[:, 0] * heights, 1.0)).sum()
    return torch.autograd.grad(loss, list(shader.parameters())), (solid * error.square()).mean()


def _hue(colours: Tensor) -> Tensor:
    """(n, 2) red and blue, less green."""
    return colours[:, ::2] - colours[:, 1:2]
