"""A deformation over time into a hash grid. Both open from coarse to fine, as in Nerfies."""

from dataclasses import asdict, replace
from typing import Any

from torch import Tensor

from nerfkiln.fields.dynamic import OCTAVES, DynamicField
from nerfkiln.fields.hashgrid import GridShape
from nerfkiln.model.methods.hashgrid import portable_grid_shape
from nerfkiln.model.methods.method import Method
from nerfkiln.model.recipe import Plan, Recipe, default_recipe
from nerfkiln.rendering.tracing import Traced, march_thinned
from nerfkiln.rendering.volume import Volume

_COARSEST = 8  # cells: a point is drawn to its place only from about a cell away
_FIRST_LEVELS, _FIRST_OCTAVES = 2, 2
_OPEN_BY = 0.5  # of the budget
_SAMPLES_AN_OFFSET = 8
_STILLNESS = 0.003


def _shape(plan: Plan) -> dict[str, Any]:
    return asdict(replace(portable_grid_shape(plan), coarsest=_COARSEST))


def _recipe(plan: Plan) -> Recipe:
    recipe = default_recipe(plan)
    return replace(
        recipe,
        first_step=1 / plan.by_work(28, 36, 64, 128),
        last_step=1 / plan.by_work(80, 160, 400, 800),
        first_batch=recipe.first_batch // 2,
        last_batch=recipe.last_batch * 3 // 4,
        network_rate=0.7 * recipe.network_rate,
        table_decay=plan.by_work(0.03, 0.03, 0.02, 0.005),
        orthogonal=True,
        occupancy_threshold=min(recipe.occupancy_threshold, 8.0),
    )


def _losses(field: DynamicField, traced: Traced) -> Tensor:
    """What need not move should not. A length, not its square, leaves a few things free to move far."""
    some = slice(None, None, _SAMPLES_AN_OFFSET)
    offsets = field.offsets(traced.points.positions.detach()[some], traced.points.times[some])
    weights = traced.weights.detach()[some]
    return _STILLNESS * (weights * (offsets.square().sum(-1) + 1e-6).sqrt()).sum() / weights.sum().clamp(min=1)


def _after_step(field: DynamicField, fraction: float) -> None:
    share = fraction / _OPEN_BY
    field.open_levels.clamp_(min=_FIRST_LEVELS + (field.shape.levels - _FIRST_LEVELS) * share)
    field.open_octaves.clamp_(min=_FIRST_OCTAVES + (OCTAVES - _FIRST_OCTAVES) * share)


def _begin(volume: Volume, eyes: Tensor) -> None:
    assert isinstance(volume.field, DynamicField)
    _after_step(volume.field, 0.0)


METHOD = Method(
    summary="A deformation over time, for scenes that move",
    shape=_shape,
    build=lambda shape, setting: DynamicField(GridShape(**shape), setting),
    recipe=_recipe,
    sampler=march_thinned,
    losses=_losses,
    begin=_begin,
    after_step=_after_step,
    needs_times=True,
)
