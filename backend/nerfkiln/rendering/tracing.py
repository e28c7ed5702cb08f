"""Volume rendering through the occupancy grid, on torch and either set of kernels: the default sampler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nerfkiln.fields.field import Points
from nerfkiln.kernels.lattice import Rays, Samples, to_grid
from nerfkiln.rendering.volume import Volume

# Which of a ray's samples each round looks at. Most rays end in the first, and the rest of their way is never evaluated.
ROUNDS = ((0, 8), (8, 32), (32, 4096))
UNLIMITED: Sequence[int | None] = (None,) * (len(ROUNDS) + 1)


@dataclass(frozen=True)
class Marching:
    step: Tensor  # scalar
    stop: float  # transmittance at which a ray ends
    capacities: Sequence[int | None] = UNLIMITED  # rows for each round, then for the samples that are kept
    damping_distance: float = 0.0  # nearer samples learn less


@dataclass(frozen=True)
class Traced:
    colour: Tensor  # (rays, 3) premultiplied
    alpha: Tensor  # (rays,)
    depth: Tensor  # (rays,) distance times weight, summed
    complete: Tensor  # (rays,) False where a capacity cut the ray short
    samples: Samples
    points: Points
    thickness: Tensor  # (samples,)
    weights: Tensor  # (samples,)
    arriving: Tensor  # (samples,) transmittance
    demand: Tensor  # (len(capacities),) rows wanted; its sum is the number of evaluations of the density
    coarse: "Traced | None" = None  # an earlier pass that also takes the loss


Sampler = Callable[[Volume, Rays, Marching], Traced]


def march_occupied(volume: Volume, rays: Rays, marching: Marching) -> Traced:
    """Find how many samples of each ray can be seen, without gradients, and then evaluate just those in full."""
    visible, complete, demand = _count_visible(volume, rays, marching)
    samples = _march(volume, rays, marching, 0, visible * complete, marching.capacities[-1])
    traced = shade(volume, rays, samples, marching)
    return replace(traced, complete=complete & traced.complete, demand=torch.cat([demand, traced.demand]))


def shade(volume: Volume, rays: Rays, samples: Samples, marching: Marching) -> Traced:
    """Evaluate the field at any samples and composite them."""
    points = locate(volume, rays, samples)
    density, colour = volume.field(points)
    if marching.damping_distance:
        damping = (samples.distances / marching.damping_distance).clamp(max=1) ** 2
        density, colour = density.detach().lerp(density, damping), colour.detach().lerp(colour, damping[:, None])
    thickness = density * points.lengths
    values = torch.cat([colour, samples.distances[:, None]], -1)
    incoming = torch.ones_like(rays.near)
    sums, alpha, weights, arriving = volume.kernels.composite(
        thickness, values, samples.starts, incoming, marching.stop
    )
    complete, demand = samples.counts == samples.wanted, samples.wanted.sum()[None]
    return Traced(sums[:, :3], alpha, sums[:, 3], complete, samples, points, thickness, weights, arriving, demand)


def locate(volume: Volume, rays: Rays, samples: Samples) -> Points:
    origins, directions, times, radii = (
        values.index_select(0, samples.rays) for values in (rays.origins, rays.directions, rays.times, rays.radii)
    )
    positions = origins + samples.distances[:, None] * directions
    lengths = samples.lengths if volume.regions is None else samples.lengths * volume.survives(positions)
    return Points(to_grid(positions, volume.unbounded), times, directions, lengths, radii * samples.distances)


def _march(volume: Volume, rays: Rays, marching: Marching, skip: int, limits: Tensor, capacity: int | None) -> Samples:
    return volume.kernels.march(rays, volume.occupied, volume.unbounded, marching.step, skip, limits.int(), capacity)


@torch.no_grad()
def _count_visible(volume: Volume, rays: Rays, marching: Marching) -> tuple[Tensor, Tensor, Tensor]:
    transmittance = torch.ones_like(rays.near)
    visible = torch.zeros_like(rays.near, dtype=torch.int32)
    live = complete = torch.ones_like(rays.near, dtype=torch.bool)
    demand = []
    for (first, end), capacity in zip(ROUNDS, marching.capacities, strict=False):
        samples = _march(volume, rays, marching, first, live * (end - first), capacity)
        points = locate(volume, rays, samples)
        thickness = volume.field.density(points) * points.lengths
        values = thickness.new_zeros(len(thickness), 4)
        _, gained, _, arriving = volume.kernels.composite(
            thickness, values, samples.starts, transmittance, marching.stop
        )
        visible.index_add_(0, samples.rays, (arriving > 0).int())
        transmittance = transmittance - gained
        complete = complete & (samples.counts == samples.wanted)
        live = (samples.counts == end - first) & (transmittance >= marching.stop)
        demand.append(samples.wanted.sum())
    return visible, complete, torch.stack(demand)
