"""The hash grid's size and recipe, for each budget."""

import math
from dataclasses import replace

from nerfkiln.methods.hashgrid.field import HashGridField
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.recipe import Recipe, Workload, default_recipe

LEVELS = 8  # of four features each: half the memory reads of Instant-NGP's sixteen of two
_COARSEST = 16  # cells along a side
_CELLS_A_PIXEL = 1.2  # at most, on the finest level: the training views hold no finer detail
_FEWEST_CELLS, _FEWEST_TABLE_BITS = 32, 14
_BYTES_AN_ENTRY = 4 * 16  # the entry, its variance, its gradient and the last good copy
_MEMORY_SHARE = 1 / 4  # of what is free


def grid_shape(workload: Workload) -> GridShape:
    """A table that outgrows the processor's cache slows every sample, so only long budgets get a large one."""
    spread = 2 if workload.unbounded else 1  # the inner cube is half of an unbounded grid's side
    finest = max(min(workload.by_work(256, 420, 700, 1200), _CELLS_A_PIXEL * workload.detail), _FEWEST_CELLS)
    affordable = max(workload.free_bytes * _MEMORY_SHARE / (LEVELS * _BYTES_AN_ENTRY), 1 << _FEWEST_TABLE_BITS)
    bits = min(round(math.log2(workload.by_work(2**17, 2**19, 2**20, 2**21))), int(math.log2(affordable)))
    return GridShape(LEVELS, _COARSEST, spread * round(finest), bits)


def unfused_grid_shape(workload: Workload) -> GridShape:
    """For methods that build on the grid. Each step clears and reads the whole table, so a CPU gets a quarter."""
    shape = grid_shape(workload)
    return shape if workload.on_gpu else replace(shape, table_bits=max(shape.table_bits - 2, _FEWEST_TABLE_BITS))


def _recipe(workload: Workload) -> Recipe:
    recipe = replace(
        default_recipe(workload),
        muon=True,
        table_decay=workload.by_work(0.06, 0.05, 0.03, 0.01),
        network_decay=0.1,
        # Clearing haze away early saves samples, and sharpens surfaces.
        occupancy_threshold=3.0 if workload.unbounded else 48.0,
        occupancy_decay=0.5,
    )
    if workload.unbounded or not workload.exact_depth:
        return recipe
    # Long steps force a surface to be thin. True depth does that too, so with it the steps can be shorter.
    return replace(
        recipe,
        depth_weight=0.02,
        first_step_length=recipe.first_step_length / 1.8,
        last_step_length=recipe.last_step_length / 1.35,
    )


DESIGN = FieldDesign(GridShape, grid_shape, HashGridField, _recipe)
