"""The default method: Instant-NGP, sized to the budget."""

import math
from dataclasses import asdict, replace
from typing import Any

from nerfkiln.fields.hashgrid import GridShape, HashGridField
from nerfkiln.model.methods.method import Method
from nerfkiln.model.recipe import Plan, Recipe, default_recipe

LEVELS = 8
_BYTES_AN_ENTRY = 4 * 16  # the entry, its variance, its gradient and the last good copy


def grid_shape(plan: Plan) -> GridShape:
    """A table that outgrows the processor's cache slows every sample, so only long budgets get a large one."""
    spread = 2 if plan.unbounded else 1  # the inner cube is half of an unbounded grid's side
    finest = spread * round(max(min(plan.by_work(256, 420, 700, 1200), 1.2 * plan.detail), 32))
    affordable = math.log2(max(plan.free_bytes / 4 / (LEVELS * _BYTES_AN_ENTRY), 1 << 14))
    bits = min(round(math.log2(plan.by_work(2**17, 2**19, 2**20, 2**21))), int(affordable))
    return GridShape(LEVELS, 16, finest, bits)


def portable_grid_shape(plan: Plan) -> GridShape:
    """For methods that build on the grid. Off the fused path, every step clears and reads the whole table."""
    shape = grid_shape(plan)
    return shape if plan.on_gpu else replace(shape, table_bits=max(shape.table_bits - 2, 14))


def _shape(plan: Plan) -> dict[str, Any]:
    return asdict(grid_shape(plan))


def _recipe(plan: Plan) -> Recipe:
    decay = plan.by_work(0.06, 0.05, 0.03, 0.01)
    recipe = replace(default_recipe(plan), orthogonal=True, table_decay=decay, network_decay=0.1)
    if plan.exact_depth and not plan.unbounded:
        # Depth finds the surface and holds it thin, which long steps would otherwise have to do.
        recipe = replace(
            recipe, depth_weight=0.02, first_step=recipe.first_step / 1.8, last_step=recipe.last_step / 1.35
        )
    # Clearing haze away early saves samples, and sharpens surfaces.
    return replace(recipe, occupancy_threshold=3.0 if plan.unbounded else 48.0, occupancy_decay=0.5)


METHOD = Method(
    summary="Instant-NGP's hash grid: the fastest",
    shape=_shape,
    build=lambda shape, setting: HashGridField(GridShape(**shape), setting),
    recipe=_recipe,
    fused=True,
)
