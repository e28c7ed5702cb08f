"""Volume rendering through the occupancy grid, in torch: the samplers that most methods use."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from nerfkiln.core.geometry import survives_table
from nerfkiln.radiance.field import Field, Footprint, Points
from nerfkiln.radiance.sampling import Rays, Samples, allocate
from nerfkiln.radiance.slabs import Slabs
from nerfkiln.scene.space import to_grid

# Which of a ray's samples each round of the prepass looks at. Most rays end in the first, which spares the rest.
ROUNDS = ((0, 8), (8, 32), (32, 4096))
UNLIMITED: Sequence[int | None] = (None,) * (len(ROUNDS) + 1)
# The optical thickness below which `march_thinned` keeps a sample only by chance. Training can bear more noise.
_FAINT_IN_TRAINING, _FAINT_IN_RENDERING = 0.04, 0.002
_LEAST_CHANCE = 0.02  # so that what has been emptied can still grow back


class TooManySamples(Exception):
    """These rays would take more samples than there is room for. Nothing large has been allocated yet."""


@dataclass(eq=False)
class Volume:
    """A field, and the occupancy grid that says where it counts."""

    field: Field
    occupied: Tensor  # (GRID, GRID, GRID) booleans, indexed x, y, z
    unbounded: bool
    kernels: ModuleType  # from `kernels_for`
    revision: int = 0  # counts changes to `occupied`, of which fused kernels keep a packed copy
    slabs: Slabs | None = None  # if the field moves. `occupied` is then their union

    @property
    def slab_count(self) -> int:
        return 1 if self.slabs is None else len(self.slabs.cells)

    def grids_since(self, revision: int) -> Iterator[tuple[int, Tensor]]:
        """Each slab that has changed since then, with its cells as `occupied` holds them. A still field has one."""
        return iter([(0, self.occupied)]) if self.slabs is None else self.slabs.grids_since(revision)

    def set_slabs(self, which: slice, cells: Tensor) -> None:
        assert self.slabs is not None
        self.revision += 1
        self.slabs.set(which, cells, self.revision)
        self.occupied.copy_(self.slabs.union())

    @property
    def footprint(self) -> Footprint:
        return self.field.footprint + self.kernels.FOOTPRINT


@dataclass(frozen=True)
class MarchSettings:
    step_length: Tensor  # scalar
    min_transmittance: float  # below it, a ray ends
    regions: Tensor | None = None  # from `region_table`, for points of model space
    capacities: Sequence[int | None] = UNLIMITED  # rows for each round, then for the samples that are kept
    damping_distance: float = 0.0  # nearer samples learn less
    most_samples: int | None = None  # for the field at once; more raise `TooManySamples`


@dataclass(frozen=True)
class Marched:
    """Rays that have been composited, and the samples that they were made from."""

    colour: Tensor  # (rays, 3) premultiplied
    alpha: Tensor  # (rays,)
    depth: Tensor  # (rays,) distance times weight, summed
    complete: Tensor  # (rays,) False where a capacity cut the ray short
    samples: Samples
    points: Points
    sample_colours: Tensor  # (samples, 3)
    thickness: Tensor  # (samples,) optical
    weights: Tensor  # (samples,)
    arriving: Tensor  # (samples,) transmittance
    demand: Tensor  # the rows wanted of each capacity that is used; their sum is the evaluations of the density
    coarse: "Marched | None" = None  # an earlier pass that also takes the loss


class Round(NamedTuple):
    samples: Samples
    thickness: Tensor
    reached: Tensor  # (samples,) whether enough light gets to each


@dataclass(frozen=True)
class Prepass:
    """What a pass of density alone, without gradients, has found along the rays."""

    rounds: list[Round]
    complete: Tensor

    def counted_in(self, marched: Marched) -> Marched:
        demand = torch.stack([each.samples.wanted.sum() for each in self.rounds])
        return replace(marched, complete=self.complete & marched.complete, demand=torch.cat([demand, marched.demand]))


Sampler = Callable[[Volume, Rays, MarchSettings], Marched]


def march_occupied(volume: Volume, rays: Rays, settings: MarchSettings) -> Marched:
    """Find how many samples of each ray can be seen, without gradients, and then evaluate just those in full."""
    found = prepass(volume, rays, settings, volume.field.density)
    visible = torch.zeros_like(rays.near, dtype=torch.int32)
    for each in found.rounds:
        visible += _counted_before(each.reached).index_select(0, each.samples.starts).diff()
    samples = _march(volume, rays, settings, 0, visible * found.complete, settings.capacities[-1])
    return found.counted_in(shade(volume, rays, samples, settings))


def march_thinned(volume: Volume, rays: Rays, settings: MarchSettings) -> Marched:
    """As `march_occupied`, for fields with much faint space. Of the faint samples, a few stand for all."""
    found = prepass(volume, rays, settings, volume.field.density)
    faint = _FAINT_IN_TRAINING if torch.is_grad_enabled() else _FAINT_IN_RENDERING
    samples = thin(rays, found, lambda thickness: (thickness / faint).clamp(_LEAST_CHANCE, 1), settings)
    return found.counted_in(shade(volume, rays, samples, settings))


def shade(volume: Volume, rays: Rays, samples: Samples, settings: MarchSettings) -> Marched:
    """Evaluate the field at any samples and composite them."""
    points = locate(volume, rays, samples, settings)
    density, colour = volume.field(points)
    if settings.damping_distance:
        damping = (samples.distances / settings.damping_distance).clamp(max=1) ** 2
        density, colour = density.detach().lerp(density, damping), colour.detach().lerp(colour, damping[:, None])
    return composite(volume, samples, points, density * points.lengths, colour, settings)


def composite(
    volume: Volume, samples: Samples, points: Points, thickness: Tensor, colour: Tensor, settings: MarchSettings
) -> Marched:
    values = torch.cat([colour, samples.distances[:, None]], -1)
    incoming = thickness.new_ones(len(samples.wanted))
    sums, alpha, weights, arriving = volume.kernels.composite(
        thickness, values, samples.starts, incoming, settings.min_transmittance
    )
    complete, demand = samples.counts == samples.wanted, samples.wanted.sum()[None]
    if settings.capacities[-1] is not None:
        # Padding is dealt out among the rays, or on a GPU its atomic operations would all queue for the first.
        rows = torch.arange(len(thickness), dtype=torch.int32, device=thickness.device)
        samples = replace(samples, rays=torch.where(rows < samples.starts[-1], samples.rays, rows % len(incoming)))
    return Marched(
        sums[:, :3], alpha, sums[:, 3], complete, samples, points, colour, thickness, weights, arriving, demand
    )


def locate(volume: Volume, rays: Rays, samples: Samples, settings: MarchSettings) -> Points:
    """A sample has no length if the regions erase it, or if its cell is empty at its time."""
    if settings.most_samples is not None and len(samples.t) > settings.most_samples:
        raise TooManySamples
    origins, directions, times, radii = (
        values.index_select(0, samples.rays) for values in (rays.origins, rays.directions, rays.times, rays.radii)
    )
    positions, lengths = origins + samples.distances[:, None] * directions, samples.lengths
    if settings.regions is not None:
        lengths = lengths * survives_table(positions, settings.regions)
    positions = to_grid(positions, volume.unbounded)
    if volume.slabs is not None:
        lengths = lengths * volume.slabs.holds(positions, times)
    return Points(positions, times, directions, lengths, radii * samples.distances)


@torch.no_grad()
def prepass(volume: Volume, rays: Rays, settings: MarchSettings, density: Callable[[Points], Tensor]) -> Prepass:
    """Follow each ray until `density` has stopped it."""
    transmittance = torch.ones_like(rays.near)
    live = complete = torch.ones_like(rays.near, dtype=torch.bool)
    rounds = []
    for (first, end), capacity in zip(ROUNDS, settings.capacities, strict=False):
        samples = _march(volume, rays, settings, first, live * (end - first), capacity)
        points = locate(volume, rays, samples, settings)
        assert points.lengths is not None
        thickness = density(points) * points.lengths
        values = thickness.new_zeros(len(thickness), 4)
        _, gained, _, arriving = volume.kernels.composite(
            thickness, values, samples.starts, transmittance, settings.min_transmittance
        )
        transmittance = transmittance - gained
        complete = complete & (samples.counts == samples.wanted)
        live = (samples.counts == end - first) & (transmittance >= settings.min_transmittance)
        rounds.append(Round(samples, thickness, arriving > 0))
    return Prepass(rounds, complete)


@torch.no_grad()
def thin(rays: Rays, found: Prepass, chance_of: Callable[[Tensor], Tensor], settings: MarchSettings) -> Samples:
    """Russian roulette: a sample survives with the chance that its thickness gives, and is lengthened to make up."""
    wanted = torch.zeros_like(rays.near, dtype=torch.int32)
    columns = []
    for samples, thickness, reached in found.rounds:
        owners, chance = samples.rays, chance_of(thickness)
        is_lucky = _scrambled(samples.t, rays.jitter.index_select(0, owners)) < chance
        kept = reached & is_lucky & found.complete.index_select(0, owners)
        before = _counted_before(kept)
        at_starts = before.index_select(0, samples.starts)
        rank = before[:-1] + (wanted - at_starts[:-1]).index_select(0, owners)
        wanted = wanted + at_starts.diff()
        columns.append((kept, rank, owners, samples.t, samples.distances, samples.lengths / chance))
    kept, rank, *values = (torch.cat(column) for column in zip(*columns, strict=True))
    starts, size = allocate(wanted, settings.capacities[-1])
    rows = starts.index_select(0, values[0]) + rank
    rows = torch.where(kept & (rows < starts[1:].index_select(0, values[0])), rows, size).long()
    a, b, c, d = (column.new_zeros(size + 1).scatter_(0, rows, column)[:size] for column in values)
    return Samples(starts, a, b, c, d, wanted)


def _counted_before(flags: Tensor) -> Tensor:
    """(n + 1,) how many of the (n,) flags are set before each place."""
    return torch.nn.functional.pad(flags.cumsum(0, dtype=torch.int32), (1, 0))


def _scrambled(t: Tensor, jitter: Tensor) -> Tensor:
    """Near enough uniform from 0 to 1. With no generator, a picture repeats exactly and a step can be a CUDA graph.

    The factors are arbitrary: they only have to be large, and unrelated to the step length and to each other.
    """
    return (t * 1024 % 1 * 61.803 + jitter * 97) % 1


def _march(
    volume: Volume, rays: Rays, settings: MarchSettings, skip: int, limits: Tensor, capacity: int | None
) -> Samples:
    step_length = settings.step_length
    return volume.kernels.march(rays, volume.occupied, volume.unbounded, step_length, skip, limits.int(), capacity)
