"""One ray, sample by sample, as its method's own sampler takes it."""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nerfkiln.fields.field import Field, Points
from nerfkiln.kernels import lattice
from nerfkiln.rendering.renderer import RENDER_STOP, Renderer
from nerfkiln.rendering.space import Space
from nerfkiln.rendering.tracing import Marching, Sampler


@dataclass(frozen=True)
class RayTrace:
    """The samples from near to far, in scene units. Empty space has none, nor has what the ray cannot reach."""

    distances: np.ndarray  # (n,) from the ray's origin
    points: np.ndarray  # (n, 3)
    density: np.ndarray  # (n,) for each scene unit
    colour: np.ndarray  # (n, 3)
    transmittance: np.ndarray  # (n,) the share of the ray that arrives
    weights: np.ndarray  # (n,) the share that ends there; their sum is the pixel's opacity


class _Rendered(Field):
    """A field as its renderer evaluates it: only the fused renderer can read a fused model's table."""

    def __init__(self, renderer: Renderer) -> None:
        super().__init__()
        self._renderer = renderer

    def density(self, points: Points) -> Tensor:
        return self._renderer.density(points.positions, points.times)

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        assert points.directions is not None
        return self._renderer.colour(points.positions, points.times, points.directions)


@torch.no_grad()
def trace_ray(renderer: Renderer, sampler: Sampler, fused: bool, ray: lattice.Rays, space: Space) -> RayTrace:
    """`ray` is one ray of model space."""
    volume = replace(renderer.volume, field=_Rendered(renderer)) if fused else renderer.volume
    traced = sampler(volume, ray, Marching(ray.near.new_tensor(volume.step), RENDER_STOP))
    inside = ray.origins + traced.samples.distances[:, None] * ray.directions
    extents = traced.samples.lengths * lattice.remoteness(inside)[:, 0] ** 2
    reached = traced.arriving > 0
    distances, points, density, colour, arriving, weights = (
        values[reached].cpu().numpy()
        for values in (
            traced.samples.distances * space.side,
            inside,
            traced.thickness / (extents.clamp(min=1e-12) * space.side),
            traced.sample_colours,
            traced.arriving,
            traced.weights,
        )
    )
    return RayTrace(distances, space.to_world(points), density, colour, arriving, weights)
