"""How the parts of a place with true depth are sized and trained. The values were found by trial on a town."""

import math
from dataclasses import replace

from nerfkiln.blocks.layout import COARSE_CELLS
from nerfkiln.methods.hashgrid.design import DESIGN, LEVELS
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.recipe import Recipe, Workload
from nerfkiln.shading.recipe import ShadingRecipe, shading_recipe
from nerfkiln.training.blocks.evidence import Appetite

_COARSEST, _FEWEST_CELLS = 16, 32
_COARSE_BITS = 15
_GPU_WIDENING = 4
_FEWEST_RAYS = 20_000
_MOST_RAYS, _MOST_POINTS = 2_000_000, 4_000_000  # 96 MB and 160 MB

T = {
    "step": 500,
    "fcells": 0.7,
    "fbits": 18,
    "fb": (4096, 6144),
    "sb": (4096, 6144),
    "scells": 1.0,
    "sbits": 19,
    "shell": 1.0,
    "rays": 0.05,
    "points": 0.2,
    "frecipe": {},
    "srecipe": {},
    "fplanes": (),
    "coarsest": 16,
}


class PartRecipe:
    """`workload` is the part's own. A coarse part is sized as if its views had few pixels."""

    def __init__(self, workload: Workload, is_coarse: bool, is_shaded: bool) -> None:
        self._workload, self._is_coarse, self._is_shaded = workload, is_coarse, is_shaded
        affordable = COARSE_CELLS if is_coarse else workload.by_work(500, 1100, 1600, 2400)
        self._cells = max(min(affordable, workload.detail), _FEWEST_CELLS)  # the finest detail, along a side
        self._step_length = 1 / min(max(T["step"] * self._cells / 1100, 160), 1000)
        self._widening = _GPU_WIDENING if workload.on_gpu else 1

    @property
    def appetite(self) -> Appetite:
        work = self._workload.work
        rays = min(
            max(work * T["rays"] * (1 if self._is_shaded else 4), _FEWEST_RAYS),
            _MOST_RAYS * (1 if self._is_shaded else 3),
        )
        points = min(max(work * T["points"], _FEWEST_RAYS), _MOST_POINTS) if self._is_shaded else 0
        return Appetite(int(rays), int(points), self._step_length)

    @property
    def shell(self) -> float:
        """In sides: about the most by which the field's surface is off."""
        return T["shell"] * self._step_length

    def field(self, noise: float) -> FieldDesign:
        """Its steps have one length throughout, as the rays that must be opaque are just one step long."""

        def recipe(workload: Workload) -> Recipe:
            usual = DESIGN.recipe(replace(workload, noise=0.0 if self._is_shaded else noise))
            first, last = T["fb"] if self._is_shaded else (usual.first_batch, usual.last_batch)
            widening = self._widening if self._is_shaded else 1
            return replace(
                usual,
                first_step_length=self._step_length,
                last_step_length=self._step_length,
                first_batch=first * widening,
                last_batch=last * widening,
                **T["frecipe"],
            )

        if self._is_shaded:
            shape = self._shape(T["fcells"] * self._cells, self._workload.by_work(0.5, 1, 2, 4) * 2 ** T["fbits"])
            if T["fplanes"]:
                shape = replace(shape, planes=T["fplanes"])
        else:
            shape = self.shader_shape
        return replace(DESIGN, choose_shape=lambda _: shape, recipe=recipe)

    @property
    def shader_shape(self) -> GridShape:
        return self._shape(T["scells"] * self._cells, self._workload.by_work(0.25, 1, 2, 4) * 2 ** T["sbits"])

    def shading(self, noise: float) -> ShadingRecipe:
        usual = shading_recipe(replace(self._workload, noise=noise))
        growth = self._workload.by_work(0.7, 1, 2, 6)
        first, last = T["sb"]
        return replace(
            usual, first_batch=first * self._widening, last_batch=round(last * growth) * self._widening, **T["srecipe"]
        )

    def _shape(self, cells: float, entries: float) -> GridShape:
        finest = max(round(cells), _FEWEST_CELLS)
        bits = min(math.log2(entries), math.log2(4 * finest**2), _COARSE_BITS if self._is_coarse else math.inf)
        return GridShape(LEVELS, min(T["coarsest"], finest), finest, round(bits))
