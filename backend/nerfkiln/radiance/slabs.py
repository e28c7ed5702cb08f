"""Occupancy that follows time. An animation is cut into equal *slabs*, and a ray takes samples by the grid of its own.

So a limb that sweeps through much of the scene costs a ray only the space that it crosses in one slab.
"""

from collections.abc import Iterator

import torch
from torch import Tensor

from nerfkiln.radiance.kernels.reference import BELOW_ONE
from nerfkiln.scene.space import GRID

SLAB_GRID = GRID // 2  # cells along a side. What moves is smeared over a slab, so finer cells would save few samples
MOST_SLABS = 64  # whose blocks fit the hit mask


def slab_at(times: Tensor, slabs: int) -> Tensor:
    return (times.clamp(0, BELOW_ONE) * slabs).long()


def doubled(cells: Tensor) -> Tensor:
    """(..., n, n, n) booleans as (..., 2n, 2n, 2n)."""
    *leading, side = cells.shape[:-2]
    rows = (cells.to(torch.int16) * 0x0101).view(torch.bool)  # each byte twice: many times quicker than an expansion
    spread = rows[..., :, None, :, None, :].expand(*leading, side, 2, side, 2, 2 * side)
    return spread.reshape(*leading, *(2 * side,) * 3)


class Slabs:
    def __init__(self, count: int, device: torch.device) -> None:
        self.cells = torch.ones((count, *(SLAB_GRID,) * 3), dtype=torch.bool, device=device)  # slab, x, y, z
        self.hull: Tensor | None = None  # while it trains: the cells that may be occupied, on a grid half as fine
        self._revisions = [0] * count  # of the volume, when each last changed

    def holds(self, positions: Tensor, times: Tensor) -> Tensor:
        """(n,) for (n, 3) points of the grid."""
        x, y, z = (positions.detach() * SLAB_GRID).clamp(0, SLAB_GRID - 0.5).long().unbind(-1)
        return self.cells[slab_at(times, len(self.cells)), x, y, z]

    def set(self, which: slice, cells: Tensor, revision: int) -> None:
        self.cells[which] = cells.to(self.cells.device)
        self._revisions[which] = [revision] * len(self._revisions[which])

    def union(self) -> Tensor:
        """(GRID, GRID, GRID)"""
        return doubled(self.cells.view(torch.uint8).amax(0))

    def grids_since(self, revision: int) -> Iterator[tuple[int, Tensor]]:
        return ((slab, doubled(self.cells[slab])) for slab, last in enumerate(self._revisions) if last > revision)
