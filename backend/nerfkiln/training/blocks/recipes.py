"""How the parts of a place with true depth are sized and trained. The values were found by trial on a town."""

import math
from dataclasses import replace

import numpy as np

from nerfkiln.blocks.layout import COARSE_CELLS
from nerfkiln.datasets.scenery import LARGEST_SHADOW_MAP, MOST_PART_TRIANGLES
from nerfkiln.methods.hashgrid.design import DESIGN, LEVELS
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.recipe import Recipe, Workload
from nerfkiln.shading.recipe import ShadingRecipe, shading_recipe
from nerfkiln.training.blocks.evidence import Appetite

_COARSEST, _FEWEST_CELLS, _WIDEST_PLANE = 24, 32, 2048
_COARSE_BITS = 15
_GPU_WIDENING = 4
_STEPS_A_CELL, _FEWEST_STEPS, _MOST_STEPS = 0.55, 160, 1200  # along a side
_NEVER = 1e-6
_REVIVAL = 0.01  # see `losses.revival_loss`
_SHELL = 0.5  # step lengths
# The cells of a field's finest volume and of its planes, as shares of the finest detail. A shape needs less than a
# colour does, and is twice as exact with planes. A shader's texture is worse with them, as facades show through.
_SHAPE_SHARES, _COLOUR_SHARES = (0.28, 0.8), (0.6, 1.2)
_RAYS_A_SAMPLE, _POINTS_A_SAMPLE, _FEWEST_OF_EITHER = 0.06, 0.2, 20_000
_MOST_RAYS, _MOST_POINTS = 2_000_000, 4_000_000  # 96 MB and 160 MB
_COLOUR_RAYS = 3  # times as many, when they carry the colours too
# A block's cells are each seen by more pixels than an object's, and their light has been calmed. So more of it may
# reach the fine levels, which street shadows need.
_LIGHT_SHARES = (1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.6, 0.2)

_MOST_COARSE_TRIANGLES = 100_000
_SCENERY_POINTS_A_SAMPLE = 0.07
_MOST_SCENERY_POINTS, _MOST_COARSE_POINTS = 4_000_000, 400_000  # 440 MB
_CELLS_A_PIXEL, _MOST_CELLS = 1.3, 4096
_COARSE_SHADOW_TEXELS, _SHADOW_TEXELS_A_PIXEL = 512, 1.2
# Pixels across the finest cell that learns light: for each unit of its noise, the fewest, and the most. Where the
# albedo is flat, any share of the light's gradient is all that a cell gets, and the optimiser scales it up in full.
_LIGHT_CELL_BY_NOISE, _LIGHT_CELL_RANGE = 45.0, (3.0, 24.0)


class PartRecipe:
    """`workload` is the part's own."""

    def __init__(self, workload: Workload, is_coarse: bool, is_shaded: bool) -> None:
        self._workload, self._is_coarse, self._is_shaded = workload, is_coarse, is_shaded
        affordable = COARSE_CELLS if is_coarse else workload.by_work(500, 1100, 1600, 2400)
        self._cells = max(min(affordable, workload.detail), _FEWEST_CELLS)  # of the finest detail, along a side
        self._step_length = 1 / min(max(_STEPS_A_CELL * self._cells, _FEWEST_STEPS), _MOST_STEPS)
        self._widening = _GPU_WIDENING if workload.on_gpu else 1
        self.shell = _SHELL * self._step_length  # in sides: about the most by which the field's surface is off

    @property
    def appetite(self) -> Appetite:
        rays, points = (
            int(min(max(self._workload.work * share, _FEWEST_OF_EITHER), most))
            for share, most in ((_RAYS_A_SAMPLE, _MOST_RAYS), (_POINTS_A_SAMPLE, _MOST_POINTS))
        )
        if self._is_shaded:
            return Appetite(rays, points, self._step_length)
        return Appetite(_COLOUR_RAYS * rays, 0, self._step_length)

    def field(self, noise: float) -> FieldDesign:
        """Its steps have one length throughout, as the rays that must be opaque are just one step long."""
        by_work = self._workload.by_work

        def recipe(workload: Workload) -> Recipe:
            usual = DESIGN.recipe(replace(workload, noise=0.0 if self._is_shaded else noise))
            usual = replace(usual, first_step_length=self._step_length, last_step_length=self._step_length)
            # The hull is tight already. Probes would drop cells that hold only a sliver of a wall, and leave holes.
            usual = replace(usual, occupancy_threshold=0.0, refresh_share=_NEVER, refresh_growth=1 / _NEVER)
            usual = replace(usual, revival_weight=_REVIVAL)
            if not self._is_shaded:
                return usual
            first, last = self._batch(2048, 3072, 4096, 8192), self._batch(2048, 4096, 8192, 24576)
            return replace(usual, first_batch=first, last_batch=last, table_lr=by_work(0.03, 0.02, 0.012, 0.006))

        volume, planes = _SHAPE_SHARES if self._is_shaded else _COLOUR_SHARES
        entries = by_work(2**17, 2**18, 2**19, 2**20) * (1 if self._is_shaded else 2)
        if self._is_coarse:
            shape = self._shape(planes * self._cells, entries)
        else:
            side = min(round(planes * self._cells), _WIDEST_PLANE)
            shape = replace(self._shape(volume * self._cells, entries), planes=(side,))
        return replace(DESIGN, choose_shape=lambda _: shape, recipe=recipe)

    @property
    def shader_shape(self) -> GridShape:
        return self._shape(self._cells, self._workload.by_work(2**17, 2**19, 2**20, 2**21))

    def shading(self) -> ShadingRecipe:
        first, last = self._batch(2048, 4096, 4096, 8192), self._batch(3072, 6144, 16384, 49152)
        return replace(shading_recipe(self._workload), first_batch=first, last_batch=last, light_shares=_LIGHT_SHARES)

    def _batch(self, *by_work: int) -> int:
        return round(self._workload.by_work(*by_work)) * self._widening

    def _shape(self, cells: float, entries: float) -> GridShape:
        finest = max(round(cells), _FEWEST_CELLS)
        bits = min(math.log2(entries), math.log2(4 * finest**2), _COARSE_BITS if self._is_coarse else math.inf)
        return GridShape(LEVELS, _COARSEST, finest, round(bits))


class SceneryRecipe(PartRecipe):
    """For true triangles, whose shader has all the time. The views hold no more than it can learn in a few seconds."""

    @property
    def most_triangles(self) -> int:
        return _MOST_COARSE_TRIANGLES if self._is_coarse else MOST_PART_TRIANGLES

    @property
    def shadow_texels(self) -> int:
        """Along a side of the sun's map."""
        if self._is_coarse:
            return _COARSE_SHADOW_TEXELS
        wanted = round(_SHADOW_TEXELS_A_PIXEL * self._workload.detail)
        return min(max(wanted, _COARSE_SHADOW_TEXELS), LARGEST_SHADOW_MAP)

    @property
    def points(self) -> int:
        most = _MOST_COARSE_POINTS if self._is_coarse else _MOST_SCENERY_POINTS
        return int(min(max(self._workload.work * _SCENERY_POINTS_A_SAMPLE, _FEWEST_OF_EITHER), most))

    @property
    def shader_shape(self) -> GridShape:
        cells = self._cells if self._is_coarse else min(_CELLS_A_PIXEL * self._workload.detail, _MOST_CELLS)
        return self._shape(cells, self._workload.by_work(2**18, 2**19, 2**20, 2**20))

    def shading_of(self, shape: GridShape, noise: float) -> ShadingRecipe:
        """`noise` is that of the views' light, before it is calmed."""
        narrowest = np.clip(_LIGHT_CELL_BY_NOISE * noise, *_LIGHT_CELL_RANGE)
        widths = self._workload.detail / np.geomspace(shape.coarsest, shape.finest, shape.levels)
        return replace(
            self.shading(),
            light_shares=tuple(float(width >= min(narrowest, widths[1])) for width in widths),
            table_lr=self._workload.by_work(0.03, 0.02, 0.005, 0.003),
            table_decay=self._workload.by_work(0.25, 0.22, 0.08, 0.08),
            pass_weight=80.0,
            height_weight=30.0,  # it says where the holes are
            two_sided_from=1.0,
        )
