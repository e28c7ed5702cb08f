"""The field of release 0.1.0, whose models still render and resume. No new model is begun with it.

A network of place and time leads each point into one still hash grid. The occupancy grid holds every cell that anything
passes through, at any time.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from nerfkiln.interface import State
from nerfkiln.methods.hashgrid.design import unfused_grid_shape
from nerfkiln.radiance.field import Field, FieldSetup, Points, to_density
from nerfkiln.radiance.marching import Marched, march_thinned
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.networks import (
    GEOMETRY,
    HIDDEN,
    ColourNetwork,
    GridShape,
    HashEncoding,
    Linear,
    Network,
    octaves,
    opened,
    waves,
)
from nerfkiln.radiance.occupancy import raised_peaks, threshold_of
from nerfkiln.radiance.recipe import Recipe, Workload, default_recipe
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.scene.space import GRID

OCTAVES = 4  # of place and of time
_TIME_WIDTH = 1 + 2 * OCTAVES
_WIDTH = 48  # of the deformation's layers
_OFFSET_GAIN = 0.1  # sides, for each unit of the network's output
_THINNESS = 1 / 8  # at the start, so that every view sees all that it may have to move

_SIDE = 64  # cells of the occupancy grid
_SCALE = GRID // _SIDE
_END_SHARE = 0.05  # of the probes go to each end of the motion, which are the easiest to miss

_FIRST_LEVELS, _FIRST_OCTAVES = 2.0, 2.0  # that are open
_OPEN_BY = 0.5  # of the budget
_SAMPLES_AN_OFFSET = 8  # the loss on offsets looks at one sample in so many
_STILLNESS = 0.003  # its weight


def is_released(state: State) -> bool:
    return "slabs" not in state.fields


class DynamicField(Field):
    open_octaves: Tensor  # scalars. The finer are held at zero at first, so that whole objects move before their parts.
    open_levels: Tensor
    frequencies: Tensor

    def __init__(self, shape: GridShape, setup: FieldSetup) -> None:
        super().__init__()
        self.shape = shape
        self._thinness = min(setup.thinness, _THINNESS)
        inputs = 4 * _TIME_WIDTH
        self.deformation = nn.ModuleList(Linear(count, _WIDTH, setup, 2**0.5) for count in (inputs, _WIDTH, _WIDTH))
        self.to_offset = Linear(_WIDTH, 3, setup, 0.01)
        self.encoding = HashEncoding(shape, setup)
        self.density_network = Network([self.encoding.width, HIDDEN, GEOMETRY], setup)
        self.colour_network = ColourNetwork(setup)
        self.register_buffer("open_octaves", torch.tensor(_FIRST_OCTAVES, device=setup.device))
        self.register_buffer("open_levels", torch.tensor(_FIRST_LEVELS, device=setup.device))
        self.register_buffer("frequencies", octaves(4, OCTAVES).to(setup.device), persistent=False)

    def offsets(self, positions: Tensor, times: Tensor) -> Tensor:
        """(n, 3) from where each point is at its time to where it lies in the still grid."""
        event = 2 * torch.cat([positions, times[:, None]], -1) - 1
        window = opened(OCTAVES, self.open_octaves).repeat_interleave(4).repeat(2)
        values = torch.cat([event, waves(event / 2, self.frequencies) * window], -1)
        for layer in self.deformation:
            values = layer(values).relu_()
        return _OFFSET_GAIN * self.to_offset(values)

    def density(self, points: Points) -> Tensor:
        return self._thinness * to_density(self._geometry(points)[:, 0])

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        geometry = self._geometry(points)
        return self._thinness * to_density(geometry[:, 0]), self.colour_network.colour(geometry, points.directions)

    def own_loss(self, marched: Marched) -> Tensor:
        """What need not move should not. A length, not its square, leaves a few things free to move far."""
        some = slice(None, None, _SAMPLES_AN_OFFSET)
        offsets = self.offsets(marched.points.positions.detach()[some], marched.points.times[some])
        weights = marched.weights.detach()[some]
        return _STILLNESS * (weights * (offsets.square().sum(-1) + 1e-6).sqrt()).sum() / weights.sum().clamp(min=1)

    def follow_schedule(self, fraction: float) -> None:
        share = fraction / _OPEN_BY
        self.open_levels.clamp_(min=_FIRST_LEVELS + (self.shape.levels - _FIRST_LEVELS) * share)
        self.open_octaves.clamp_(min=_FIRST_OCTAVES + (OCTAVES - _FIRST_OCTAVES) * share)

    def _geometry(self, points: Points) -> Tensor:
        still = points.positions + self.offsets(points.positions, points.times)
        return self.density_network(self.encoding(still, self.open_levels))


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


def _recipe(workload: Workload) -> Recipe:
    recipe = default_recipe(workload)
    return replace(
        recipe,
        first_step_length=1 / workload.by_work(28, 36, 64, 128),
        last_step_length=1 / workload.by_work(80, 160, 400, 800),
        first_batch=recipe.first_batch // 2,
        last_batch=recipe.last_batch * 3 // 4,
        network_lr=0.7 * recipe.network_lr,
        table_decay=workload.by_work(0.03, 0.03, 0.02, 0.005),
        muon=True,
        occupancy_threshold=min(recipe.occupancy_threshold, 8.0),
    )


DESIGN = FieldDesign(GridShape, unfused_grid_shape, DynamicField, _recipe, march_thinned, DynamicOccupancy)
