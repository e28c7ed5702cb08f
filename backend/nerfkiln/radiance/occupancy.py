"""Keeping the occupancy grid in step with the field.

Random probes alone would lose wires and smoke, so training rays also mark what they meet, in the *hit mask*. It has a
byte for each cell, then one for each *block* of cells, then a spare. Smoke has too few samples to mark its cells one by
one, so it marks blocks. A field that moves marks only blocks, and the mask starts with a set for each slab of time.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.host import zeros_on
from nerfkiln.radiance.marching import Marched
from nerfkiln.radiance.recipe import Recipe
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.radiance.slabs import slab_at
from nerfkiln.scene.space import GRID

COARSE = GRID // 4  # blocks along a side
# A ray passes through smoke if it should be see-through, and its heaviest sample has only a small share of its weight.
SMOKE_ALPHA_MARGIN = 0.02  # from 0 and from 1
SMOKE_HEAVIEST_SHARE = 0.25
SMOKE_MARKED_SHARE = 0.2  # of the heaviest sample's weight, that a sample of smoke must have to mark its block

REFRESH_SLICES = 4  # a refresh probes one cell in so many
_FIRST_PEAK, HIT_PEAK = 1.5, 2.0  # in thresholds: the peak density that a new cell, and one that was hit, is given
_THIN_SCENE_SHARE = 0.5  # the threshold never exceeds this share of the mean peak, so a thin scene is never emptied


def new_hit_mask(device: torch.device) -> Tensor:
    return zeros_on(device, (GRID**3 + COARSE**3 + 1,), torch.uint8)


def mark_hits(hit_mask: Tensor, marched: Marched, true_alpha: Tensor, solid_density: float, slabs: int = 0) -> None:
    """Mark the cells where a ray met something solid, and the blocks where it met smoke."""
    owner = marched.samples.rays.long()
    heaviest = torch.zeros_like(marched.alpha).scatter_reduce(0, owner, marched.weights, "amax")
    is_see_through = (true_alpha > SMOKE_ALPHA_MARGIN) & (true_alpha < 1 - SMOKE_ALPHA_MARGIN)
    is_smoky = is_see_through & (heaviest < SMOKE_HEAVIEST_SHARE * marched.alpha)
    is_thin = marched.thickness < solid_density * marched.samples.lengths
    counts = marched.weights > torch.where(is_smoky, SMOKE_MARKED_SHARE * heaviest, 1)[owner] * is_thin
    x, y, z = (marched.points.positions * GRID).long().clamp(0, GRID - 1).unbind(1)
    marks = torch.where(is_thin, _block(x, y, z), (x * GRID + y) * GRID + z)
    if slabs:
        marks = _block(x, y, z) - GRID**3 + slab_at(marched.points.times, slabs) * COARSE**3
    hit_mask.index_fill_(0, torch.where(counts, marks, len(hit_mask) - 1), 1)


class Occupancy(Protocol):
    candidates: Tensor  # (GRID, GRID, GRID) booleans on the host: the cells that may ever be occupied
    peaks: Tensor  # fading maxima of the densities that were found

    @property
    def cost(self) -> int:
        """Samples that a refresh takes."""

    def refresh(self, turn: int, random: np.random.Generator, hit_mask: Tensor) -> int:
        """Probe the field, update the model's grid, and return how many samples that took."""


MakeOccupancy = Callable[[RadianceField, Tensor, Recipe], Occupancy]  # the tensor is `candidates`


class StillOccupancy:
    """Each candidate cell has a peak. A refresh probes a slice of them, each at a random point."""

    def __init__(self, model: RadianceField, candidates: Tensor, recipe: Recipe) -> None:
        self._model, self._recipe, self.candidates = model, recipe, candidates
        device = model.runtime.device
        self._cells = torch.from_numpy(np.flatnonzero(candidates.numpy())).to(device)
        self.peaks = torch.full((len(self._cells),), _FIRST_PEAK * recipe.occupancy_threshold, device=device)

    @property
    def cost(self) -> int:
        occupied = int(self._model.volume.occupied.count_nonzero())
        return (occupied + (len(self._cells) - occupied) // self._recipe.empty_probe_interval) // REFRESH_SLICES

    def refresh(self, turn: int, random: np.random.Generator, hit_mask: Tensor) -> int:
        recipe, volume = self._recipe, self._model.volume
        part = slice(turn % REFRESH_SLICES, None, REFRESH_SLICES)
        due = torch.arange(len(self._cells), device=self._cells.device)[part]
        if recipe.empty_probe_interval > 1:
            has_waited = (due // REFRESH_SLICES + turn // REFRESH_SLICES) % recipe.empty_probe_interval == 0
            due = due[has_waited | volume.occupied.view(-1)[self._cells[part]]]
        cells = self._cells[due]
        chance = torch.from_numpy(random.random((4, len(cells)), np.float32)).to(cells.device)
        bits = GRID.bit_length() - 1
        corners = torch.stack([cells >> 2 * bits, cells >> bits & GRID - 1, cells & GRID - 1])
        density = self._model.renderer.density(((corners + chance[:3]) / GRID).T, chance[3])
        peaks = raised_peaks(self.peaks[due] * recipe.occupancy_decay, density, recipe)
        threshold = threshold_of(self.peaks, recipe)
        was_hit = hit_mask[cells] | hit_mask[_block(*corners)]
        self.peaks[due] = peaks = peaks.maximum(was_hit * (HIT_PEAK * threshold))
        hit_mask[GRID**3 :] = 0
        hit_mask.index_fill_(0, cells, 0)
        volume.occupied.view(-1)[cells] = peaks >= threshold
        volume.revision += 1
        return len(cells)


def raised_peaks(peaks: Tensor, density: Tensor, recipe: Recipe) -> Tensor:
    ceiling = recipe.occupancy_ceiling * recipe.occupancy_threshold
    return peaks.maximum(density.nan_to_num(ceiling).clamp(max=ceiling))


def threshold_of(peaks: Tensor, recipe: Recipe) -> Tensor:
    return (_THIN_SCENE_SHARE * peaks.mean()).clamp(max=recipe.occupancy_threshold)


def _block(x: Tensor, y: Tensor, z: Tensor) -> Tensor:
    """Where in the hit mask the block of these cells is."""
    x, y, z = (cell >> (GRID // COARSE).bit_length() - 1 for cell in (x, y, z))
    return GRID**3 + (x * COARSE + y) * COARSE + z
