"""Where along a ray its samples may lie, and what the marching and compositing kernels exchange.

Model space has the scene's inner cube between -1/2 and 1/2. A bounded scene's grid is that cube. An unbounded scene
contracts all of space into its grid, and the inner cube takes the middle half of each side.

Samples lie at *places* (k + jitter) * spacing, for whole k. In a bounded scene a place is the distance along the ray.
In an unbounded one it runs from -2 to 2: even in distance where the ray passes the centre, and in inverse distance
beyond. A sample's *length* is what its density is multiplied by; it stays near the step however far out the sample is.
"""

from dataclasses import dataclass, fields

import torch
from torch import Tensor

GRID = 128  # occupancy cells along a side
FARTHEST_PLACE = 2 - 1 / 512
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
    places: Tensor  # (samples,)
    distances: Tensor  # (samples,)
    lengths: Tensor  # (samples,)
    wanted: Tensor  # (rays,) int32; a ray whose samples did not all fit has none

    @property
    def counts(self) -> Tensor:
        return self.starts[1:] - self.starts[:-1]


def allocate(wanted: Tensor, capacity: int | None) -> tuple[Tensor, int]:
    """Where each ray's samples start, and the rows to allocate. With a capacity, nothing is read from the device."""
    ends = wanted.cumsum(0, dtype=torch.int32)
    if capacity is not None:
        ends = (wanted * (ends <= capacity)).cumsum(0, dtype=torch.int32)
    starts = torch.nn.functional.pad(ends, (1, 0))
    return starts, int(starts[-1]) if capacity is None else capacity


def remoteness(points: Tensor) -> Tensor:
    """(..., 1): 1 in the inner cube; outside, how many times farther from the centre than its faces."""
    return (2 * points.abs().amax(-1, keepdim=True)).clamp(min=1)


def to_grid(points: Tensor, unbounded: bool) -> Tensor:
    """(..., 3) points of model space in the grid's cube, 0 to 1."""
    if not unbounded:
        return points + 0.5
    remote = remoteness(points)
    return points * ((1 - 0.5 / remote) / remote) + 0.5


def from_grid(points: Tensor, unbounded: bool) -> Tensor:
    centred = points - 0.5
    if not unbounded:
        return centred
    remote = 0.5 / (1 - 2 * centred.abs().amax(-1, keepdim=True)).clamp(1e-4, 0.5)
    return centred * (remote / (1 - 0.5 / remote))


def is_occupied(occupied: Tensor, points: Tensor) -> Tensor:
    """Look (..., 3) points of the grid's cube up in (GRID, GRID, GRID) booleans."""
    x, y, z = (points * GRID).clamp(0, GRID - 0.5).long().unbind(-1)
    return occupied.view(-1)[(x * GRID + y) * GRID + z]


def passing(rays: Rays) -> tuple[Tensor, Tensor]:
    """The distance at which each ray is closest to the centre, and how far from there its spacing stays even."""
    origins, directions = rays.origins.detach(), rays.directions.detach()
    closest = -(origins * directions).sum(-1)
    return closest, (origins + closest[:, None] * directions).norm(dim=-1).clamp(min=0.5)


def unbounded_place(rays: Rays, distances: Tensor) -> Tensor:
    closest, radius = passing(rays)
    offset = (distances - closest) / radius
    return torch.where(offset.abs() > 1, (2 - 1 / offset.abs()) * offset.sign(), offset).clamp(
        -FARTHEST_PLACE, FARTHEST_PLACE
    )


def cube_span(rays: Rays) -> tuple[Tensor, Tensor]:
    """The distances at which each ray enters and leaves the inner cube, within its own near and far."""
    inverse = 1 / torch.where(rays.directions.abs() < 1e-9, 1e-9, rays.directions)
    low, high = (-0.5 - rays.origins) * inverse, (0.5 - rays.origins) * inverse
    return low.minimum(high).amax(-1).maximum(rays.near), low.maximum(high).amin(-1).minimum(rays.far)
