"""The original NeRF's sampler: stratified samples for a coarse network, then more where that finds weight."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nerfkiln.fields.field import Field
from nerfkiln.kernels import lattice
from nerfkiln.kernels.lattice import Rays, Samples
from nerfkiln.rendering.tracing import Marching, Traced, shade
from nerfkiln.rendering.volume import Volume

_LEAST_WEIGHT = 1e-5  # so that a ray that meets nothing spreads its fine samples evenly


@dataclass(frozen=True)
class Hierarchy:
    coarse: Field | None  # without one, the stratified samples go to the volume's own field
    coarse_samples: int
    fine_samples: int
    skip_empty: bool  # samples in unoccupied cells are not evaluated
    centred: bool  # a sample is evaluated in the middle of its interval, not at its start


def sample_hierarchy(volume: Volume, rays: Rays, marching: Marching, hierarchy: Hierarchy) -> Traced:
    low, high = _span(volume, rays)
    marching = replace(marching, stop=0.0)

    def trace(field: Field, shares: Tensor, capacity: int | None) -> tuple[Traced, Tensor]:
        """`shares` (rays, samples) of the way from near to far. Also returns their weights, in the same shape."""
        edges = low[:, None] + (high - low)[:, None] * torch.nn.functional.pad(shares, (0, 1), value=1.0)
        samples, rows = _pack(volume, rays, edges, hierarchy, capacity)
        traced = shade(replace(volume, field=field), rays, samples, marching)
        return traced, torch.nn.functional.pad(traced.weights.detach().nan_to_num(), (0, 1))[rows]

    even = stratified(rays.jitter, hierarchy.coarse_samples)
    if hierarchy.coarse is None:
        return trace(volume.field, even, marching.capacities[-1])[0]
    coarse, weights = trace(hierarchy.coarse, even, marching.capacities[-2])
    # A surface that a sample has met began somewhere after the sample before it.
    edges = torch.nn.functional.pad(torch.nn.functional.pad(even, (1, 0)), (0, 1), value=1.0)
    weights = torch.nn.functional.pad(weights, (0, 1)) + torch.nn.functional.pad(weights, (1, 0))
    drawn = inverse_transform(edges, weights + _LEAST_WEIGHT, stratified(1 - rays.jitter, hierarchy.fine_samples))
    fine, _ = trace(volume.field, torch.cat([even, drawn], 1).sort(1).values, marching.capacities[-1])
    demand = torch.cat([coarse.demand, fine.demand])
    return replace(fine, complete=fine.complete & coarse.complete, demand=demand, coarse=coarse)


def stratified(jitter: Tensor, count: int) -> Tensor:
    """(rays, count) from 0 to 1, one in each of `count` equal bins; at their middles where `jitter` is a half.

    Large whole multiples of one uniform number, modulo 1, are each uniform, and hardly correlated.
    """
    bins = torch.arange(count, device=jitter.device)
    return (bins + ((jitter[:, None] - 0.5) * (bins + 4 * count) + 0.5) % 1) / count


def inverse_transform(edges: Tensor, weights: Tensor, chances: Tensor) -> Tensor:
    """Turn (rays, n) uniform `chances` into draws from histograms of (rays, bins + 1) edges and positive weights."""
    totals = torch.nn.functional.pad(weights.cumsum(1), (1, 0))
    wanted = chances * totals[:, -1:]
    bins = (torch.searchsorted(totals, wanted, right=True) - 1).clamp(0, weights.shape[1] - 1)
    within = ((wanted - totals.gather(1, bins)) / weights.gather(1, bins)).clamp(0, 1)
    return edges.gather(1, bins).lerp(edges.gather(1, bins + 1), within)


def _span(volume: Volume, rays: Rays) -> tuple[Tensor, Tensor]:
    """The places at which each ray starts and ends. They are equal for one that misses the scene."""
    if volume.unbounded:
        low, high = lattice.unbounded_place(rays, rays.near), lattice.unbounded_place(rays, rays.far)
    else:
        low, high = (end.detach() for end in lattice.cube_span(rays))
    hit = high > low
    return low * hit, high * hit


def _pack(
    volume: Volume, rays: Rays, edges: Tensor, hierarchy: Hierarchy, capacity: int | None
) -> tuple[Samples, Tensor]:
    """The intervals between (rays, n + 1) places as samples, and the (rays, n) row of each, or one past the last."""
    lengths = edges.diff(dim=1)
    places = distances = edges[:, :-1] + lengths / 2 if hierarchy.centred else edges[:, :-1]
    if volume.unbounded:
        closest, radius = (values[:, None] for values in lattice.passing(rays))
        shortening = (2 - places.abs()).clamp(1e-6, 1)
        distances = closest + radius * torch.where(places.abs() > 1, places.sign() / shortening, places)
    points = rays.origins.detach()[:, None] + distances[..., None] * rays.directions.detach()[:, None]
    if volume.unbounded:
        lengths = radius * lengths / (shortening * lattice.remoteness(points)[..., 0]) ** 2
    taken = (edges[:, -1:] > edges[:, :1]).expand_as(places)
    if hierarchy.skip_empty:
        taken = taken & lattice.is_occupied(volume.occupied, lattice.to_grid(points, volume.unbounded))
    wanted = taken.sum(1, dtype=torch.int32)
    starts, size = lattice.allocate(wanted, capacity)
    taken = taken & (starts[1:] > starts[:-1])[:, None]
    rows = torch.where(taken, starts[:-1, None] + taken.cumsum(1) - 1, size)
    owners = torch.arange(len(rays), dtype=torch.int32, device=edges.device)[:, None].expand_as(rows)
    a, b, c, d = (
        column.new_zeros(size + 1).scatter_(0, rows.flatten(), column.flatten())[:size]
        for column in (owners, places, distances, lengths)
    )
    return Samples(starts, a, b, c, d, wanted), rows
