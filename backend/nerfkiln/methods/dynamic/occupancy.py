"""Keeping each slab's occupancy grid in step with a field that moves."""

import numpy as np
import torch
from torch import Tensor

from nerfkiln.radiance.occupancy import COARSE, REFRESH_SLICES, raised_peaks, threshold_of
from nerfkiln.radiance.recipe import Recipe
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.radiance.slabs import SLAB_GRID, doubled

_LIFE = 2  # refreshes of its slab for which a cell is held, once something has been found near it
_PROBED_SHARE = 1 / 3  # of the cells that are due. Each probe counts for its neighbours too
_OVERLAP = 0.15  # of a slab, by which probes reach into its neighbours' time: the ends are the easiest to miss
_COST_OF_A_SLAB = 12_000  # samples that take as long as the work on all of its cells


class SlabOccupancy:
    """A refresh takes a few slabs. It probes each at random moments, where it or a neighbouring slab is occupied."""

    def __init__(self, model: RadianceField, candidates: Tensor, recipe: Recipe) -> None:
        assert model.volume.slabs is not None
        self._model, self._recipe, self.candidates = model, recipe, candidates
        self._slabs, self._cells = model.volume.slabs, model.volume.slabs.cells
        self.peaks = torch.zeros_like(self._cells, dtype=torch.uint8)  # the refreshes that each cell has left

    @property
    def cost(self) -> int:
        probes = _PROBED_SHARE * int(self._cells.count_nonzero())
        return round((probes + _COST_OF_A_SLAB * len(self._cells)) / min(REFRESH_SLICES, len(self._cells)))

    def refresh(self, turn: int, random: np.random.Generator, hit_mask: Tensor) -> int:
        count, recipe = len(self._cells), self._recipe
        slices = min(REFRESH_SLICES, count)
        part = slice(turn % slices, None, slices)
        slabs = torch.arange(count, device=self._cells.device)[part]
        due = self._cells[part] | self._cells[(slabs - 1).clamp(min=0)] | self._cells[(slabs + 1).clamp(max=count - 1)]
        allowed = True if self._slabs.hull is None else doubled(self._slabs.hull[part])
        due &= allowed
        listed = np.flatnonzero(due.cpu().numpy())
        cells = torch.from_numpy(listed[random.random(len(listed), np.float32) < _PROBED_SHARE]).to(due.device)
        chance = torch.from_numpy(random.random((4, len(cells)), np.float32)).to(due.device)
        bits = SLAB_GRID.bit_length() - 1
        corners = torch.stack([cells >> 2 * bits, cells >> bits, cells]) & SLAB_GRID - 1
        times = (slabs[cells >> 3 * bits] + (1 + 2 * _OVERLAP) * chance[3] - _OVERLAP) / count
        density = self._model.renderer.density(((corners + chance[:3]) / SLAB_GRID).T, times.clamp(0, 1))
        density = raised_peaks(torch.zeros_like(density), density, recipe)
        found = torch.zeros_like(due)
        found.view(-1)[cells] = density >= threshold_of(density, recipe)

        hits = hit_mask[: count * COARSE**3].view(count, COARSE, COARSE, COARSE)
        is_renewed = (_grown(found) | doubled(hits[part] > 0)) & allowed
        hits[part] = 0
        self.peaks[part] = lives = (self.peaks[part].clamp(min=1) - 1).maximum(is_renewed.view(torch.uint8) * _LIFE)
        self._model.volume.set_slabs(part, lives.bool())
        return len(cells)


def _grown(cells: Tensor) -> Tensor:
    """(slabs, n, n, n) booleans, with their 26 neighbours."""
    for axis in (1, 2, 3):
        before, length = cells, cells.shape[axis] - 1
        cells = before.clone()
        cells.narrow(axis, 0, length).bitwise_or_(before.narrow(axis, 1, length))
        cells.narrow(axis, 1, length).bitwise_or_(before.narrow(axis, 0, length))
    return cells
