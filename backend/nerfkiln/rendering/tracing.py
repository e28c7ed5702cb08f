"""Volume rendering through the occupancy grid, on torch and either set of kernels: the default sampler."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from nerfkiln.fields.field import Points
from nerfkiln.kernels.lattice import Rays, Samples, allocate, to_grid
from nerfkiln.rendering.volume import Volume

# Which of a ray's samples each round looks at. Most rays end in the first, and the rest is never evaluated.
ROUNDS = ((0, 8), (8, 32), (32, 4096))
UNLIMITED: Sequence[int | None] = (None,) * (len(ROUNDS) + 1)
_FAINT_IN_TRAINING, _FAINT_IN_RENDERING = 0.04, 0.002  # optical thickness
_LEAST_CHANCE = 0.02  # so that what has been emptied can still grow back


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
    sample_colours: Tensor  # (samples, 3)
    thickness: Tensor  # (samples,)
    weights: Tensor  # (samples,)
    arriving: Tensor  # (samples,) transmittance
    demand: Tensor  # (len(capacities),) rows wanted; its sum is the number of evaluations of the density
    coarse: "Traced | None" = None  # an earlier pass that also takes the loss


class Round(NamedTuple):
    samples: Samples
    thickness: Tensor
    reached: Tensor  # (samples,) whether enough light gets to each


@dataclass(frozen=True)
class Scouted:
    """What a pass without gradients has found along the rays."""

    rounds: list[Round]
    complete: Tensor

    def counted_in(self, traced: Traced) -> Traced:
        demand = torch.stack([each.samples.wanted.sum() for each in self.rounds])
        return replace(traced, complete=self.complete & traced.complete, demand=torch.cat([demand, traced.demand]))


Sampler = Callable[[Volume, Rays, Marching], Traced]


def march_occupied(volume: Volume, rays: Rays, marching: Marching) -> Traced:
    """Find how many samples of each ray can be seen, without gradients, and then evaluate just those in full."""
    scouted = scout(volume, rays, marching, volume.field.density)
    visible = torch.zeros_like(rays.near, dtype=torch.int32)
    for each in scouted.rounds:
        visible.index_add_(0, each.samples.rays, each.reached.int())
    samples = _march(volume, rays, marching, 0, visible * scouted.complete, marching.capacities[-1])
    return scouted.counted_in(shade(volume, rays, samples, marching))


def march_thinned(volume: Volume, rays: Rays, marching: Marching) -> Traced:
    """As `march_occupied`, for fields with much faint space. Of the faint samples, a few stand for all."""
    scouted = scout(volume, rays, marching, volume.field.density)
    faint = _FAINT_IN_TRAINING if torch.is_grad_enabled() else _FAINT_IN_RENDERING
    samples = thin(rays, scouted, lambda thickness: (thickness / faint).clamp(_LEAST_CHANCE, 1), marching)
    return scouted.counted_in(shade(volume, rays, samples, marching))


def shade(volume: Volume, rays: Rays, samples: Samples, marching: Marching) -> Traced:
    """Evaluate the field at any samples and composite them."""
    points = locate(volume, rays, samples)
    assert points.lengths is not None
    density, colour = volume.field(points)
    if marching.damping_distance:
        damping = (samples.distances / marching.damping_distance).clamp(max=1) ** 2
        density, colour = density.detach().lerp(density, damping), colour.detach().lerp(colour, damping[:, None])
    return blend(volume, rays, samples, points, density * points.lengths, colour, marching.stop)


def blend(
    volume: Volume, rays: Rays, samples: Samples, points: Points, thickness: Tensor, colour: Tensor, stop: float
) -> Traced:
    values = torch.cat([colour, samples.distances[:, None]], -1)
    incoming = torch.ones_like(rays.near)
    sums, alpha, weights, arriving = volume.kernels.composite(thickness, values, samples.starts, incoming, stop)
    complete, demand = samples.counts == samples.wanted, samples.wanted.sum()[None]
    return Traced(
        sums[:, :3], alpha, sums[:, 3], complete, samples, points, colour, thickness, weights, arriving, demand
    )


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
def scout(volume: Volume, rays: Rays, marching: Marching, density: Callable[[Points], Tensor]) -> Scouted:
    """Follow each ray until `density` has stopped it."""
    transmittance = torch.ones_like(rays.near)
    live = complete = torch.ones_like(rays.near, dtype=torch.bool)
    rounds = []
    for (first, end), capacity in zip(ROUNDS, marching.capacities, strict=False):
        samples = _march(volume, rays, marching, first, live * (end - first), capacity)
        points = locate(volume, rays, samples)
        assert points.lengths is not None
        thickness = density(points) * points.lengths
        values = thickness.new_zeros(len(thickness), 4)
        _, gained, _, arriving = volume.kernels.composite(
            thickness, values, samples.starts, transmittance, marching.stop
        )
        transmittance = transmittance - gained
        complete = complete & (samples.counts == samples.wanted)
        live = (samples.counts == end - first) & (transmittance >= marching.stop)
        rounds.append(Round(samples, thickness, arriving > 0))
    return Scouted(rounds, complete)


@torch.no_grad()
def thin(rays: Rays, scouted: Scouted, chance_of: Callable[[Tensor], Tensor], marching: Marching) -> Samples:
    """Russian roulette: a sample survives with the chance that its thickness gives, and is lengthened to make up."""
    wanted = torch.zeros_like(rays.near, dtype=torch.int32)
    columns = []
    for samples, thickness, reached in scouted.rounds:
        owners = samples.rays
        chance = chance_of(thickness)
        luck = (samples.places * 1024 % 1 * 61.803 + rays.jitter.index_select(0, owners) * 97) % 1
        kept = reached & (luck < chance) & scouted.complete.index_select(0, owners)
        before = torch.nn.functional.pad(kept.cumsum(0, dtype=torch.int32), (1, 0))
        at_starts = before.index_select(0, samples.starts)
        rank = before[:-1] + (wanted - at_starts[:-1]).index_select(0, owners)
        wanted = wanted + at_starts.diff()
        columns.append((kept, rank, owners, samples.places, samples.distances, samples.lengths / chance))
    kept, rank, *values = (torch.cat(column) for column in zip(*columns, strict=True))
    starts, size = allocate(wanted, marching.capacities[-1])
    rows = starts.index_select(0, values[0]) + rank
    rows = torch.where(kept & (rows < starts[1:].index_select(0, values[0])), rows, size).long()
    a, b, c, d = (column.new_zeros(size + 1).scatter_(0, rows, column)[:size] for column in values)
    return Samples(starts, a, b, c, d, wanted)
