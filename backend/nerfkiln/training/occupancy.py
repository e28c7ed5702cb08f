"""Keeping the occupancy grid in step with the field."""

import functools

import numpy as np
import torch

from nerfkiln.compute.memory import zeros_on
from nerfkiln.kernels.lattice import GRID
from nerfkiln.model.model import Model
from nerfkiln.model.recipe import Recipe
from nerfkiln.rendering.tracing import Traced

_SLICES = 4  # a refresh takes one
_MET_PEAK = 2.0  # thresholds
_BLOCKS = GRID // 4  # along a side. Smoke has too few samples to mark its cells one by one


def _block(x: torch.Tensor, y: torch.Tensor, z: torch.Tensor) -> torch.Tensor:
    return GRID**3 + ((x >> 2) * _BLOCKS + (y >> 2)) * _BLOCKS + (z >> 2)


def mark_met(met: torch.Tensor, traced: Traced, true_alpha: torch.Tensor, solid: float) -> None:
    """Mark the cells where a ray met something solid, and those of smoke: a see-through ray's weight, spread thin."""
    owner = traced.samples.rays.long()
    heaviest = torch.zeros_like(traced.alpha).scatter_reduce(0, owner, traced.weights, "amax")
    smoky = (true_alpha > 0.02) & (true_alpha < 0.98) & (heaviest < 0.25 * traced.alpha)
    smoke = traced.thickness < solid * traced.samples.lengths
    counts = traced.weights > torch.where(smoky, 0.2 * heaviest, 1)[owner] * smoke
    x, y, z = (traced.points.positions * GRID).long().clamp(0, GRID - 1).unbind(1)
    marks = torch.where(smoke, _block(x, y, z), (x * GRID + y) * GRID + z)
    met.index_fill_(0, torch.where(counts, marks, len(met) - 1), 1)


class Occupancy:
    """Each candidate cell remembers a fading maximum of the densities found in it."""

    def __init__(self, model: Model, candidates: np.ndarray, recipe: Recipe) -> None:
        self.model, self._recipe, device = model, recipe, model.runtime.device
        self.candidates = candidates
        self._cells = torch.from_numpy(np.flatnonzero(candidates)).to(device)
        self.peaks = torch.full((len(self._cells),), 1.5 * recipe.occupancy_threshold, device=device)

    @functools.cached_property
    def met(self) -> torch.Tensor:
        """The cells that have mattered to a training ray. Random probes alone would lose wires and smoke."""
        return zeros_on(self.model.runtime.device, (GRID**3 + _BLOCKS**3 + 1,), torch.uint8)

    @property
    def cost(self) -> int:
        """Samples that a refresh takes."""
        occupied = int(self.model.volume.occupied.count_nonzero())
        return (occupied + (len(self._cells) - occupied) // self._recipe.occupancy_rest) // _SLICES

    def refresh(self, turn: int, random: np.random.Generator) -> int:
        """Probe a slice of the cells, each at a random point, and return how many."""
        recipe, volume = self._recipe, self.model.volume
        part = slice(turn % _SLICES, None, _SLICES)
        due = torch.arange(len(self._cells), device=self._cells.device)[part]
        if recipe.occupancy_rest > 1:
            rested = (due // _SLICES + turn // _SLICES) % recipe.occupancy_rest == 0
            due = due[rested | volume.occupied.view(-1)[self._cells[part]]]
        cells, peaks = self._cells[due], self.peaks[due]
        chance = torch.from_numpy(random.random((4, len(cells)), np.float32)).to(cells.device)
        corners = torch.stack([cells >> 14, cells >> 7 & GRID - 1, cells & GRID - 1])
        density = self.model.renderer.density(((corners + chance[:3]) / GRID).T, chance[3])
        ceiling = recipe.occupancy_ceiling * recipe.occupancy_threshold
        peaks = torch.maximum(peaks * recipe.occupancy_decay, density.nan_to_num(ceiling).clamp(max=ceiling))
        # A scene that is thin all over keeps its denser half.
        threshold = (0.5 * self.peaks.mean()).clamp(max=recipe.occupancy_threshold)
        met = self.met[cells] | self.met[_block(*corners)]
        self.peaks[due] = peaks = peaks.maximum(met * (_MET_PEAK * threshold))
        self.met[GRID**3 :] = 0
        self.met.index_fill_(0, cells, 0)
        volume.occupied.view(-1)[cells] = peaks >= threshold
        volume.revision += 1
        return len(cells)
