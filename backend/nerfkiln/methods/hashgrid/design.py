"""Instant-NGP's field (Müller et al. 2022), with its size and its recipe for each budget."""

import math
from dataclasses import replace

from torch import Tensor

from nerfkiln.radiance.field import Field, FieldSetup, Points, to_density, with_sky
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.networks import GEOMETRY, HIDDEN, ColourNetwork, GridShape, HashEncoding, Network
from nerfkiln.radiance.recipe import Recipe, Workload, default_recipe

LEVELS = 8  # of four features each: half the memory reads of Instant-NGP's sixteen of two
_PLANES_WORK = 1e7  # samples. In a second or two there is no fine detail to learn, and runs scored worse with planes
# A second set of planes costs a fifth more time. Only a long run, which gains little from that time, is better with it.
LONG_LEVELS, _LONG_WORK = 12, 2e8  # samples
# Cells along a side, as shares of those that the finest volume would have without planes.
_VOLUME_SHARE, _LONG_VOLUME_SHARE, _COARSE_PLANE_SHARE, _FINE_PLANE_SHARE = 0.58, 0.66, 0.55, 1.3
_COARSEST = 16  # cells along a side
_CELLS_A_PIXEL = 1.2  # at most, on the finest level: the training views hold no finer detail
_FEWEST_CELLS, _FEWEST_TABLE_BITS = 32, 14
_BYTES_AN_ENTRY = 4 * 16  # the entry, its variance, its gradient and the last good copy
_MEMORY_SHARE = 1 / 4  # of what `within_memory` allows


class HashGridField(Field):
    def __init__(self, shape: GridShape, setup: FieldSetup) -> None:
        super().__init__()
        self.linear, self.unbounded, self.thinness = setup.linear, setup.unbounded, setup.thinness
        self.encoding = HashEncoding(shape, setup)
        self.density_network = Network([self.encoding.width, HIDDEN, GEOMETRY], setup)
        self.colour_network = ColourNetwork(setup)

    @property
    def layers(self) -> list[Tensor]:
        return [*self.density_network.weights, *self.colour_network.weights]

    def density(self, points: Points) -> Tensor:
        return self._density(self.density_network(self.encoding(points.positions)), points)

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        geometry = self.density_network(self.encoding(points.positions))
        return self._density(geometry, points), self.colour_network.colour(geometry, points.directions)

    def _density(self, geometry: Tensor, points: Points) -> Tensor:
        density = to_density(geometry[:, 0])
        return with_sky(self.thinness * density, points.positions) if self.unbounded else density


def grid_shape(workload: Workload) -> GridShape:
    """An object's finest detail goes in planes. Their cells have half the corners of a volume's, and are met by more
    rays, so they learn sooner. An unbounded scene has too many surfaces behind one another for that."""
    shape = volumes_only(workload)
    if not _has_planes(workload):
        return shape
    fine, bits = round(_FINE_PLANE_SHARE * shape.finest), max(shape.table_bits - 1, _FEWEST_TABLE_BITS)
    if workload.work < _LONG_WORK:
        # Texels that share an entry show as grain, so the table is about as large as a plane, if memory allows.
        bits = max(bits, min(round(2 * math.log2(fine)), shape.table_bits))
        return GridShape(LEVELS, _COARSEST, round(_VOLUME_SHARE * shape.finest), bits, (fine,))
    planes = (round(_COARSE_PLANE_SHARE * shape.finest), fine)
    return GridShape(LONG_LEVELS, _COARSEST, round(_LONG_VOLUME_SHARE * shape.finest), bits, planes)


def _has_planes(workload: Workload) -> bool:
    return workload.work >= _PLANES_WORK and not (workload.unbounded or workload.shape_only)


def volumes_only(workload: Workload) -> GridShape:
    """A table that outgrows the processor's cache slows every sample, so only long budgets get a large one."""
    spread = 2 if workload.unbounded else 1  # the inner cube is half of an unbounded grid's side
    finest = max(min(workload.by_work(256, 420, 700, 1200), _CELLS_A_PIXEL * workload.detail), _FEWEST_CELLS)
    affordable = max(workload.free_bytes * _MEMORY_SHARE / (LEVELS * _BYTES_AN_ENTRY), 1 << _FEWEST_TABLE_BITS)
    wanted = workload.by_work(2**17, 2**19, 2**20, 2**21) / (4 if workload.shape_only else 1)
    bits = min(round(math.log2(wanted)), int(math.log2(affordable)))
    return GridShape(LEVELS, _COARSEST, spread * round(finest), bits)


def unfused_grid_shape(workload: Workload) -> GridShape:
    """For methods that build on the grid. Each step clears and reads the whole table, so a CPU gets a quarter."""
    shape = volumes_only(workload)
    return shape if workload.on_gpu else replace(shape, table_bits=max(shape.table_bits - 2, _FEWEST_TABLE_BITS))


def _recipe(workload: Workload) -> Recipe:
    recipe = replace(
        default_recipe(workload),
        muon=True,
        table_decay=workload.by_work(0.06, 0.05, 0.03, 0.025),
        network_decay=0.1,
        # Clearing haze away early saves samples, and sharpens surfaces.
        occupancy_threshold=3.0 if workload.unbounded else 48.0,
        occupancy_decay=0.5,
    )
    if _has_planes(workload) and not workload.exact_depth:
        # Long steps' jitter would blur the planes. Of short ones, nearly half fall in clear space before a surface.
        return replace(recipe, last_step_length=1 / workload.by_work(170, 335, 720, 800), clear_thickness=4e-5)
    if workload.unbounded or not workload.exact_depth:
        return recipe
    # Long steps force a surface to be thin. True depth does that too, so with it the steps can be shorter.
    return replace(
        recipe,
        depth_weight=0.05 if workload.shape_only else 0.02,
        first_step_length=recipe.first_step_length / 1.8,
        last_step_length=recipe.last_step_length / 1.35,
        # A shape alone is learned in few, long steps, and a fused render's stride could then jump a thin sheet.
        render_step_share=0.25 if workload.shape_only else recipe.render_step_share,
    )


DESIGN = FieldDesign(GridShape, grid_shape, HashGridField, _recipe)
