"""A field that moves, in plain torch: the twin of the fused kernels.

*Offsets* lead a point from where it is at its time to its *place at rest*, in one still hash grid. *Changes*, which
also depend on time, are added to the grid's features, for what appears, tears or is lit differently.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from nerfkiln.methods.dynamic.time_grid import TimeGrid, TimeLevel, learning_if
from nerfkiln.methods.hashgrid.design import LEVELS, HashGridField
from nerfkiln.radiance.field import FieldSetup, Footprint, Points, to_density, with_sky
from nerfkiln.radiance.kernels.reference import BELOW_ONE, FEATURES
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.slabs import MOST_SLABS

MOST_OFFSET_LEVELS = 12
MOST_CHANGE_LEVELS = 4  # each is added to the hash grid's level of the same number
TIE_SOFTNESS = 0.004  # sides: a tie that misses by more pulls no harder, as it may be wrong
FLOW_TIE_SHARE = 0.1  # of the weight, for a tie whose anchor is not at rest: its place at rest is still being learned
_THINNESS = 1 / 8  # at the start, so that every view sees all that it may have to move


@dataclass(frozen=True)
class MovingShape:
    grid: GridShape
    openings: tuple[float, ...]  # for each of its levels, the share of the budget before which it does not learn
    offsets: tuple[TimeLevel, ...]
    changes: tuple[TimeLevel, ...]
    time_bits: int  # see `TimeGrid`
    slabs: int

    def __post_init__(self) -> None:
        if not (self.grid.levels == len(self.openings) == LEVELS and 8 <= self.time_bits <= 22):
            raise ValueError(f"a moving field has {LEVELS} still levels, and 2^8 to 2^22 entries in those of time")
        if not (1 <= len(self.offsets) <= MOST_OFFSET_LEVELS and 1 <= len(self.changes) <= MOST_CHANGE_LEVELS):
            raise ValueError(
                f"it has 1 to {MOST_OFFSET_LEVELS} levels of offsets, 1 to {MOST_CHANGE_LEVELS} of changes"
            )
        if any(level.is_at_rest for level in self.offsets):
            raise ValueError("its offsets cannot be read at rest")
        if not 1 <= self.slabs <= MOST_SLABS:
            raise ValueError(f"a moving field has 1 to {MOST_SLABS} slabs")


class MovingField(HashGridField):
    footprint = Footprint(rendered_sample=14_000, trained_sample=20_000)  # torch keeps sixteen corners of each level
    progress: Tensor  # scalar: the largest share of its budget that has been spent, by which levels open
    openings: Tensor

    def __init__(self, shape: MovingShape, setup: FieldSetup) -> None:
        super().__init__(shape.grid, setup)
        self.thinness, self.slabs = min(setup.thinness, _THINNESS), shape.slabs
        self.offsets = TimeGrid(shape.offsets, shape.time_bits, setup)
        self.changes = TimeGrid(shape.changes, shape.time_bits, setup)
        self.register_buffer("progress", torch.zeros((), device=setup.device))
        self.register_buffer("openings", setup.runtime.floats(shape.openings), persistent=False)

    def at_rest(self, positions: Tensor, times: Tensor) -> Tensor:
        return positions + self.offsets(positions, positions, times, self.progress).sum(1)[:, :3]

    def density(self, points: Points) -> Tensor:
        return self._density(self._geometry(points), points)

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        geometry = self._geometry(points)
        return self._density(geometry, points), self.colour_network.colour(geometry, points.directions)

    def follow_schedule(self, fraction: float) -> None:
        self.progress.clamp_(min=fraction)

    def tie_loss(self, ties: Tensor) -> Tensor:
        """(n,) how far each of (n, TIE_COLUMNS) points is from its anchor, at rest. See `scene.ties`.

        Anchors take no gradient, or all would be drawn into one point.
        """
        point, anchor, slack = ties.split(4, 1)
        with torch.no_grad():
            start, end = (self.at_rest(each[:, :3], anchor[:, 3]) for each in (anchor, anchor + slack))
            target, free = torch.where(anchor[:, 3:] < 0, anchor[:, :3], start), end - start
        miss = self.at_rest(point[:, :3], point[:, 3]) - target
        miss = miss - free * (miss * free).sum(-1, True) / (free.square().sum(-1, True) + 1e-12)
        return torch.where(anchor[:, 3] < 0, 1, FLOW_TIE_SHARE) * (miss.square().sum(-1) + TIE_SOFTNESS**2).sqrt()

    def _geometry(self, points: Points) -> Tensor:
        rest = self.at_rest(points.positions, points.times)
        rest = rest.detach().clamp(0, BELOW_ONE) + (rest - rest.detach())  # what has left the grid can come back
        changes = self.changes(points.positions, rest, points.times, self.progress)
        features = self.encoding(rest).view(len(rest), LEVELS, FEATURES)
        features = features + torch.nn.functional.pad(changes, (0, 0, 0, LEVELS - changes.shape[1]))
        return self.density_network(learning_if(self.openings <= self.progress, features).flatten(1))

    def _density(self, geometry: Tensor, points: Points) -> Tensor:
        density = self.thinness * to_density(geometry[:, 0])
        return with_sky(density, points.positions) if self.unbounded else density
