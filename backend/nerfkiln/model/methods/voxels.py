"""Plenoxels, refined in stages over the first half of the budget."""

from dataclasses import asdict, replace
from typing import Any

from torch import Tensor

from nerfkiln.fields.voxels import FINEST, VoxelField, VoxelShape
from nerfkiln.model.methods.method import Method
from nerfkiln.model.recipe import Plan, Recipe, default_recipe
from nerfkiln.rendering.tracing import Traced, march_thinned

_REFINEMENTS = (0.06, 0.14, 0.26, 0.45)  # shares of the budget
_FEWEST_STEPS_A_STAGE = 12  # for rays to have shown which voxels matter
_ROWS_A_SQUARE = 16  # for each cell of one face of the grid: rows follow a surface's area
_BYTES_A_ROW = 29 * 4 * 4  # the row, its gradient, its variance and the last good copy
_VARIATION_SAMPLES = 2048
_DENSITY_VARIATION, _COLOUR_VARIATION = 1e-4, 1e-4


def voxel_shape(plan: Plan) -> VoxelShape:
    spread = 1.5 if plan.unbounded else 1
    affordable = (plan.free_bytes / 4 / _BYTES_A_ROW / _ROWS_A_SQUARE) ** 0.5
    finest = round(max(min(spread * plan.by_work(160, 260, 380, 512), spread * plan.detail, affordable, FINEST), 32))
    return VoxelShape(min(max(finest // 5, 16), 64), finest, _ROWS_A_SQUARE * finest**2)


def _shape(plan: Plan) -> dict[str, Any]:
    return asdict(voxel_shape(plan))


def _recipe(plan: Plan) -> Recipe:
    shape, spread = voxel_shape(plan), 2 if plan.unbounded else 1
    return replace(
        default_recipe(plan),
        first_step=spread / shape.coarsest,
        last_step=spread / max(shape.finest, 64),
        shrink_until=_REFINEMENTS[-1],
        first_batch=16384,
        last_batch=max(shape.rows // 16, 16384),
        table_rate=0.15,
        table_memory=0.95,
        hold_until=_REFINEMENTS[-1],
        occupancy_threshold=1.0 if plan.unbounded else 3.0,
    )


def _losses(field: VoxelField, traced: Traced) -> Tensor:
    positions = traced.points.positions
    field.watch(positions, traced.weights)
    density, colour = field.total_variation(positions[:: len(positions) // _VARIATION_SAMPLES + 1])
    return _DENSITY_VARIATION * density + _COLOUR_VARIATION * colour


def _after_step(field: VoxelField, fraction: float) -> bool:
    field.links()  # A replayed CUDA graph would not notice a roll-back by itself.
    shape, stage = field.shape, sum(fraction >= share for share in _REFINEMENTS)
    if stage <= field.stage or field.steps_watched < _FEWEST_STEPS_A_STAGE:
        return False
    field.stage.fill_(stage)
    field.refine(round(shape.coarsest * (shape.finest / shape.coarsest) ** (stage / len(_REFINEMENTS))))
    return True


METHOD = Method(
    summary="Plenoxels: a sparse grid with no network",
    shape=_shape,
    build=lambda shape, setting: VoxelField(VoxelShape(**shape), setting),
    recipe=_recipe,
    sampler=march_thinned,
    losses=_losses,
    after_step=_after_step,
)
