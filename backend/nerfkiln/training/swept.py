"""The occupancy grid of a scene that moves: every cell that anything passes through, at any time."""

import numpy as np
import torch

from nerfkiln.kernels.lattice import GRID
from nerfkiln.model.model import Model
from nerfkiln.model.recipe import Recipe
from nerfkiln.training.occupancy import Occupancy

_SIDE = 64


class SweptOccupancy(Occupancy):
    """One probe of a cell, at one time, seldom finds what only passes through. So cells are larger, and each counts
    for its neighbours too. Only those are probed: what moves can reach nowhere else without crossing them.
    """

    def __init__(self, model: Model, candidates: np.ndarray, recipe: Recipe) -> None:
        self.model, self._recipe, self.candidates = model, recipe, candidates
        self.peaks = torch.zeros((_SIDE,) * 3, device=model.runtime.device)

    @property
    def cost(self) -> int:
        return int(self._held().sum())

    def refresh(self, turn: int, random: np.random.Generator) -> int:
        recipe, volume = self._recipe, self.model.volume
        cells = self._held().nonzero()
        chance = torch.from_numpy(random.random((len(cells), 4), np.float32)).to(cells.device)
        times = (1.1 * chance[:, 3] - 0.05).clamp(0, 1)  # the ends of a motion are the easiest to miss
        density = self.model.renderer.density((cells + chance[:, :3]) / _SIDE, times)
        ceiling, where = recipe.occupancy_ceiling * recipe.occupancy_threshold, cells.unbind(1)
        self.peaks *= recipe.occupancy_decay
        self.peaks[where] = self.peaks[where].maximum(density.nan_to_num(ceiling).clamp(max=ceiling))
        threshold = (0.5 * self.peaks[where].mean()).clamp(max=recipe.occupancy_threshold)
        held = self.peaks >= threshold
        for axis in range(3):
            before = held.clone().movedim(axis, 0)
            held.movedim(axis, 0)[1:] |= before[:-1]
            held.movedim(axis, 0)[:-1] |= before[1:]
        scale = GRID // _SIDE
        volume.occupied.view((_SIDE, scale) * 3).copy_(held[:, None, :, None, :, None])
        volume.revision += 1
        return len(cells)

    def _held(self) -> torch.Tensor:
        return self.model.volume.occupied[:: GRID // _SIDE, :: GRID // _SIDE, :: GRID // _SIDE]
