"""The original NeRF's sampler: stratified samples for a coarse network, then more where that finds weight."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from nerfkiln.radiance.field import Field
from nerfkiln.radiance.marching import Marched, MarchSettings, Volume, shade
from nerfkiln.radiance.sampling import Rays, Samples, allocate, along_rays, is_occupied, t_range
from nerfkiln.scene.space import to_grid

_LEAST_WEIGHT = 1e-5  # so that a ray that meets nothing spreads its fine samples evenly


@dataclass(frozen=True)
class Hierarchy:
    coarse: Field | None  # without one, the stratified samples go to the volume's own field
    coarse_samples: int
    fine_samples: int
    skip_empty: bool  # samples in unoccupied cells are not evaluated
    centred: bool  # a sample is evaluated in the middle of its interval, not at its start


def sample_hierarchy(volume: Volume, rays: Rays, settings: MarchSettings, hierarchy: Hierarchy) -> Marched:
    low, high = t_range(rays, volume.unbounded)
    low, high = low * (high > low), high * (high > low)  # equal, for a ray that misses the scene
    settings = replace(settings, min_transmittance=0.0)

    def march(field: Field, shares: Tensor, capacity: int | None) -> tuple[Marched, Tensor]:
        """`shares` (rays, samples) of the way from near to far. Also returns their weights, in the same shape."""
        edges = low[:, None] + (high - low)[:, None] * torch.nn.functional.pad(shares, (0, 1), value=1.0)
        samples, rows = _pack(volume, rays, edges, hierarchy, capacity)
        marched = shade(replace(volume, field=field), rays, samples, settings)
        return marched, torch.nn.functional.pad(marched.weights.detach().nan_to_num(), (0, 1))[rows]

    even = stratified(rays.jitter, hierarchy.coarse_samples)
    if hierarchy.coarse is None:
        return march(volume.field, even, settings.capacities[-1])[0]
    coarse, weights = march(hierarchy.coarse, even, settings.capacities[-2])
    # A surface that a sample has met began somewhere after the sample before it.
    edges = torch.nn.functional.pad(torch.nn.functional.pad(even, (1, 0)), (0, 1), value=1.0)
    weights = torch.nn.functional.pad(weights, (0, 1)) + torch.nn.functional.pad(weights, (1, 0))
    drawn = inverse_transform(edges, weights + _LEAST_WEIGHT, stratified(1 - rays.jitter, hierarchy.fine_samples))
    fine, _ = march(volume.field, torch.cat([even, drawn], 1).sort(1).values, settings.capacities[-1])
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


def _pack(
    volume: Volume, rays: Rays, edges: Tensor, hierarchy: Hierarchy, capacity: int | None
) -> tuple[Samples, Tensor]:
    """The intervals between (rays, n + 1) t as samples, and the (rays, n) row of each, or one past the last."""
    spacing = edges.diff(dim=1)
    t = edges[:, :-1] + spacing / 2 if hierarchy.centred else edges[:, :-1]
    distances, points, lengths = along_rays(rays, t, spacing, volume.unbounded)
    taken = (edges[:, -1:] > edges[:, :1]).expand_as(t)
    if hierarchy.skip_empty:
        taken = taken & is_occupied(volume.occupied, to_grid(points, volume.unbounded))
    wanted = taken.sum(1, dtype=torch.int32)
    starts, size = allocate(wanted, capacity)
    taken = taken & (starts[1:] > starts[:-1])[:, None]
    rows = torch.where(taken, starts[:-1, None] + taken.cumsum(1) - 1, size)
    owners = torch.arange(len(rays), dtype=torch.int32, device=edges.device)[:, None].expand_as(rows)
    a, b, c, d = (
        column.new_zeros(size + 1).scatter_(0, rows.flatten(), column.flatten())[:size]
        for column in (owners, t, distances, lengths)
    )
    return Samples(starts, a, b, c, d, wanted), rows
