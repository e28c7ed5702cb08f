"""Keeping the occupancy grid in step with the field."""

import numpy as np
import torch

from nerfkiln.kernels.lattice import GRID
from nerfkiln.model.model import Model
from nerfkiln.model.recipe import Recipe

_SLICES = 4  # a refresh takes one
_REST = 4  # an empty cell is probed on only one in so many of its turns


class Occupancy:
    """Each candidate cell remembers a fading maximum of the densities found in it."""

    def __init__(self, model: Model, candidates: np.ndarray, recipe: Recipe) -> None:
        self.model, self._recipe, device = model, recipe, model.runtime.device
        self.candidates = candidates
        self._cells = torch.from_numpy(np.flatnonzero(candidates)).to(device)
        self.peaks = torch.full((len(self._cells),), 1.5 * recipe.occupancy_threshold, device=device)

    @property
    def cost(self) -> int:
        """Samples that a refresh takes."""
        occupied = int(self.model.volume.occupied.count_nonzero())
        return (occupied + (len(self._cells) - occupied) // _REST) // _SLICES

    def refresh(self, turn: int, random: np.random.Generator) -> int:
        """Probe a slice of the cells, each at a random point, and return how many."""
        recipe, volume = self._recipe, self.model.volume
        part = slice(turn % _SLICES, None, _SLICES)
        due = torch.arange(len(self._cells), device=self._cells.device)[part]
        rested = (due // _SLICES + turn // _SLICES) % _REST == 0
        due = due[rested | volume.occupied.view(-1)[self._cells[part]]]
        cells, peaks = self._cells[due], self.peaks[due]
        chance = torch.from_numpy(random.random((4, len(cells)), np.float32)).to(cells.device)
        corners = torch.stack([cells >> 14, cells >> 7 & GRID - 1, cells & GRID - 1])
        density = self.model.renderer.density(((corners + chance[:3]) / GRID).T, chance[3])
        ceiling = recipe.occupancy_ceiling * recipe.occupancy_threshold
        peaks.copy_(torch.maximum(peaks * recipe.occupancy_decay, density.nan_to_num(ceiling).clamp(max=ceiling)))
        self.peaks[due] = peaks
        # A scene that is thin all over, such as smoke, keeps its denser half.
        threshold = (0.5 * self.peaks.mean()).clamp(max=recipe.occupancy_threshold)
        volume.occupied.view(-1)[cells] = peaks >= threshold
        volume.revision += 1
        return len(cells)
