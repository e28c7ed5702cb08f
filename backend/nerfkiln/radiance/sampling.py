"""Where along a ray its samples may lie, and what the marching and compositing kernels exchange. All in model space.

Samples lie at *t* = (k + jitter) * spacing, for whole k. In a bounded scene t is the distance along the ray, and the
spacing is the *step length*. In an unbounded one t runs from -2 to 2 with twice that spacing: evenly in distance where
the ray passes the centre, and in inverse distance beyond. A sample's *length* is what its density is multiplied by; it
stays near the step length however far out the sample is.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.scene.space import GRID, remoteness

FARTHEST_T = 2 - 1 / 512  # t = 2 is infinitely far
FAR = 1e9


@dataclass(frozen=True)
class Rays:
    origins: Tensor  # (rays, 3)
    directions: Tensor  # (rays, 3) unit
    near: Tensor  # (rays,)
    far: Tensor  # (rays,)
    jitter: Tensor  # (rays,) 0 to 1
    times: Tensor  # (rays,) 0 to 1 over an animation
    radii: Tensor  # (rays,) of the pixel's cone, at a distance of 1

    def __len__(self) -> int:
        return len(self.origins)

    def __getitem__(self, index: slice | Tensor) -> "Rays":
        return Rays(*(getattr(self, field.name)[index] for field in fields(self)))


@dataclass(frozen=True)
class Samples:
    """Packed ray by ray, near to far. Rows past `starts[-1]` are padding, of zero length."""

    starts: Tensor  # (rays + 1,) int32
    rays: Tensor  # (samples,) int32
    t: Tensor  # (samples,)
    distances: Tensor  # (samples,)
    lengths: Tensor  # (samples,)
    wanted: Tensor  # (rays,) int32; a ray whose samples did not all fit has none

    @property
    def counts(self) -> Tensor:
        return self.starts[1:] - self.starts[:-1]


def camera_rays(cameras: CameraTable, view: Tensor, positions: Tensor, jitter: Tensor) -> tuple[Rays, Tensor]:
    """Through (n, 2) image positions of (n,) views. Also the (n,) depth that a unit of length along each gains."""
    origins, directions, depth_per_length = cameras.rays(view, positions)
    near = (cameras.near_depth / depth_per_length).clamp(min=cameras.near)
    far = (cameras.far_depth / depth_per_length).clamp(max=FAR)
    return Rays(origins, directions, near, far, jitter, cameras.times[view], cameras.radii[view]), depth_per_length


def allocate(wanted: Tensor, capacity: int | None) -> tuple[Tensor, int]:
    """Where each ray's samples start, and the rows to allocate. With a capacity, nothing is read from the device."""
    ends = wanted.cumsum(0, dtype=torch.int32)
    if capacity is not None:
        ends = (wanted * (ends <= capacity)).cumsum(0, dtype=torch.int32)
    starts = torch.nn.functional.pad(ends, (1, 0))
    return starts, int(starts[-1]) if capacity is None else capacity


def is_occupied(occupied: Tensor, points: Tensor) -> Tensor:
    """Look (..., 3) points of the grid up in (GRID, GRID, GRID) booleans."""
    x, y, z = (points * GRID).clamp(0, GRID - 0.5).long().unbind(-1)
    return occupied.view(-1)[(x * GRID + y) * GRID + z]


def t_range(rays: Rays, unbounded: bool) -> tuple[Tensor, Tensor]:
    """Where each ray starts and ends. For one that misses the scene, the end is not after the start."""
    if unbounded:
        return distance_to_t(rays, rays.near), distance_to_t(rays, rays.far)
    origins, directions = rays.origins.detach(), rays.directions.detach()
    inverse = 1 / torch.where(directions.abs() < 1e-9, 1e-9, directions)
    low, high = (-0.5 - origins) * inverse, (0.5 - origins) * inverse
    return low.minimum(high).amax(-1).maximum(rays.near), low.maximum(high).amin(-1).minimum(rays.far)


def distance_to_t(rays: Rays, distances: Tensor) -> Tensor:
    """(rays,), in an unbounded scene."""
    closest, radius = _passing(rays)
    offset = (distances - closest) / radius
    return torch.where(offset.abs() > 1, (2 - 1 / offset.abs()) * offset.sign(), offset).clamp(-FARTHEST_T, FARTHEST_T)


def along_rays(rays: Rays, t: Tensor, spacing: Tensor, unbounded: bool) -> tuple[Tensor, Tensor, Tensor]:
    """The distances, points and lengths of samples at (rays, n) values of t, each of which stands for `spacing`."""
    origins, directions = rays.origins.detach()[:, None], rays.directions.detach()[:, None]
    if not unbounded:
        return t, origins + t[..., None] * directions, spacing.expand_as(t)
    closest, radius = (values[:, None] for values in _passing(rays))
    shortening = (2 - t.abs()).clamp(1e-6, 1)
    distances = closest + radius * torch.where(t.abs() > 1, t.sign() / shortening, t)
    points = origins + distances[..., None] * directions
    return distances, points, radius * spacing / (shortening * remoteness(points)[..., 0]) ** 2


def _passing(rays: Rays) -> tuple[Tensor, Tensor]:
    """The distance at which each ray is closest to the centre, and how far from there its spacing stays even."""
    origins, directions = rays.origins.detach(), rays.directions.detach()
    closest = -(origins * directions).sum(-1)
    return closest, (origins + closest[:, None] * directions).norm(dim=-1).clamp(min=0.5)
