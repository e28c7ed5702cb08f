"""Values that depend on place and time: levels of grids, each repeated at evenly spaced *knots* of time.

A point's value on a level blends the grids of the two knots round its time. One of those is even and the other odd, so
a level is stored as two halves, the even knots and then the odd, and kernels can work on the halves apart.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from nerfkiln.compute.host import zeros_on
from nerfkiln.radiance.field import FieldSetup
from nerfkiln.radiance.kernels.reference import BELOW_ONE, FEATURES, NO_AXIS, Y_PRIME, Z_PRIME

_KNOT_PRIME = 3674653429  # the fourth of Instant-NGP's
_ALIGNMENT = 16  # entries; halves start on a cache line


@dataclass(frozen=True)
class TimeLevel:
    cells: int  # along a side
    spans: int  # of time, between its knots
    gain: float  # multiplies its entries. The optimiser moves all entries alike, so this is also how fast it learns
    opens_at: float = 0.0  # the share of the budget before which it does not learn
    is_at_rest: bool = False  # it is read at a point's place at rest, and so moves with things

    def __post_init__(self) -> None:
        if not (1 <= self.cells <= 4096 and 1 <= self.spans <= 4096 and 0 < self.gain <= 16):
            raise ValueError("a level of time has 1 to 4,096 cells and spans, and a gain above 0 and up to 16")


class TimeGrid(nn.Module):
    """A half has at most about 2^`bits` entries. If its vertices are more, they are hashed, as in the hash grid."""

    rows: Tensor  # (levels, 8) int32: a `Level` for its first half, its spans, a knot's stride, and `is_at_rest`
    gains: Tensor  # (levels,)
    openings: Tensor  # (levels,)

    def __init__(self, levels: tuple[TimeLevel, ...], bits: int, setup: FieldSetup) -> None:
        super().__init__()
        self.levels, rows, first = levels, [], 0
        for level in levels:
            vertices, knots = (level.cells + 1) ** 3, level.spans // 2 + 1
            mask = (1 << bits) - 1 if vertices * knots > 1 << bits else 0
            entries = -(-(mask + 2 if mask else vertices * knots) // _ALIGNMENT) * _ALIGNMENT
            stride = _KNOT_PRIME & mask if mask else vertices
            rows.append((level.cells, first, entries, mask, NO_AXIS, level.spans, stride, level.is_at_rest))
            first += 2 * entries
        self._rows = rows
        self.largest_half = max(row[2] for row in rows)
        self.register_buffer("rows", torch.tensor(rows, dtype=torch.int32, device=setup.device), persistent=False)
        self.register_buffer("gains", setup.runtime.floats([level.gain for level in levels]), persistent=False)
        self.register_buffer("openings", setup.runtime.floats([level.opens_at for level in levels]), persistent=False)
        self.table = nn.Parameter(zeros_on(setup.device, (first, FEATURES), setup.table_type))

    def forward(self, positions: Tensor, rest: Tensor, times: Tensor, progress: Tensor) -> Tensor:
        """(n, levels, FEATURES). Only the levels that `progress` has opened take a gradient; the positions never do."""
        cells, first, entries, mask, _, spans, stride, is_at_rest = (
            each[:, None] for each in self.rows.long().unbind(1)
        )
        now, still = (torch.cat([each.detach(), times[:, None]], -1)[:, None] for each in (positions, rest))
        scaled = torch.where(is_at_rest > 0, still, now).clamp(0, BELOW_ONE) * torch.cat(
            [cells, cells, cells, spans], -1
        )  # (n, levels, 4)
        corners, within = scaled.long(), scaled.frac()
        picks = torch.arange(16, device=times.device)[:, None] >> torch.arange(4, device=times.device) & 1
        x, y, z, knot = (corners[:, :, None] + picks).unbind(-1)  # (n, levels, 16)
        shares = torch.where(picks > 0, within[:, :, None], 1 - within[:, :, None]).prod(-1)
        end, moved = picks[:, 0], knot // 2 * stride
        hashed = (x - end + (y * Y_PRIME ^ z * Z_PRIME) + moved & mask) + end
        direct = x + (cells + 1) * (y + (cells + 1) * z) + moved
        rows = first + knot % 2 * entries + torch.where(mask > 0, hashed, direct)
        values = self.table.index_select(0, rows.flatten()).view(*rows.shape, FEATURES)
        return learning_if(self.openings <= progress, self.gains[:, None] * (shares[..., None] * values).sum(2))

    @torch.no_grad()
    def hold_beyond(self, start: float, end: float) -> None:
        """Knots that no time from `start` to `end` reads take the values of the nearest one that is read."""
        for _, first, entries, mask, _, spans, stride, _ in self._rows:
            if mask:  # its knots share their entries
                continue
            low, high = (min(max(knot, 0), spans) for knot in (math.floor(start * spans), math.ceil(end * spans)))
            starts = [first + knot % 2 * entries + knot // 2 * stride for knot in range(spans + 1)]
            for knot in (*range(low), *range(high + 1, spans + 1)):
                nearest = self.table.narrow(0, starts[low if knot < low else high], stride)
                self.table.narrow(0, starts[knot], stride).copy_(nearest)


def learning_if(is_open: Tensor, values: Tensor) -> Tensor:
    """(n, levels, FEATURES) unchanged, but with no gradient on the levels that are not open."""
    return torch.where(is_open[:, None], values, values.detach())
