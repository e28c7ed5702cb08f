"""The occupancy grid of a scene that moves: every cell that anything passes through, at any time."""

import numpy as np
import torch
from torch import Tensor

from nerfkiln.radiance.occupancy import raised_peaks, threshold_of
from nerfkiln.radiance.recipe import Recipe
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.scene.space import GRID

_SIDE = 64  # cells
_SCALE = GRID // _SIDE
_END_SHARE = 0.05  # of the probes go to each end of the motion, which are the easiest to miss


class DynamicOccupancy:
    """One probe of a cell, at one time, seldom finds what only passes through. So cells are larger, and each counts
    for its neighbours too. Only those are probed: what moves can reach nowhere else without crossing them.
    """

    def __init__(self, model: RadianceField, candidates: Tensor, recipe: Recipe) -> None:
        self._model, self._recipe, self.candidates = model, recipe, candidates
        self.peaks = torch.zeros((_SIDE,) * 3, device=model.runtime.device)

    @property
    def cost(self) -> int:
        return int(self._held().sum())

    def refresh(self, turn: int, random: np.random.Generator, hit_mask: Tensor) -> int:
        volume, cells = self._model.volume, self._held().nonzero()
        chance = torch.from_numpy(random.random((len(cells), 4), np.float32)).to(cells.device)
        times = ((1 + 2 * _END_SHARE) * chance[:, 3] - _END_SHARE).clamp(0, 1)
        density, where = self._model.renderer.density((cells + chance[:, :3]) / _SIDE, times), cells.unbind(1)
        self.peaks *= self._recipe.occupancy_decay
        self.peaks[where] = raised_peaks(self.peaks[where], density, self._recipe)
        held = torch.max_pool3d(self.peaks[None], 3, 1, 1)[0] >= threshold_of(self.peaks[where], self._recipe)
        volume.occupied.view((_SIDE, _SCALE) * 3).copy_(held[:, None, :, None, :, None])
        volume.revision += 1
        return len(cells)

    def _held(self) -> Tensor:
        return self._model.volume.occupied[::_SCALE, ::_SCALE, ::_SCALE]
