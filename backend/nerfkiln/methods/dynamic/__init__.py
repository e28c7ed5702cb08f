"""A deformation over time into a hash grid. Both open from coarse to fine, as in Nerfies."""

from dataclasses import replace

from torch import Tensor

from nerfkiln.interface import Method
from nerfkiln.methods.dynamic.field import OCTAVES, DynamicField
from nerfkiln.methods.dynamic.occupancy import DynamicOccupancy
from nerfkiln.methods.hashgrid.design import unfused_grid_shape
from nerfkiln.radiance.marching import Marched, Volume, march_thinned
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.recipe import Recipe, Workload, default_recipe

_COARSEST = 8  # cells: a point is drawn to its place only from about a cell away
_FIRST_LEVELS, _FIRST_OCTAVES = 2, 2  # that are open
_OPEN_BY = 0.5  # of the budget
_SAMPLES_AN_OFFSET = 8  # the loss on offsets looks at one sample in so many
_STILLNESS = 0.003  # its weight


def _shape(workload: Workload) -> GridShape:
    return replace(unfused_grid_shape(workload), coarsest=_COARSEST)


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


def _loss(field: DynamicField, marched: Marched) -> Tensor:
    """What need not move should not. A length, not its square, leaves a few things free to move far."""
    some = slice(None, None, _SAMPLES_AN_OFFSET)
    offsets = field.offsets(marched.points.positions.detach()[some], marched.points.times[some])
    weights = marched.weights.detach()[some]
    return _STILLNESS * (weights * (offsets.square().sum(-1) + 1e-6).sqrt()).sum() / weights.sum().clamp(min=1)


def _after_burst(field: DynamicField, fraction: float) -> None:
    share = fraction / _OPEN_BY
    field.open_levels.clamp_(min=_FIRST_LEVELS + (field.shape.levels - _FIRST_LEVELS) * share)
    field.open_octaves.clamp_(min=_FIRST_OCTAVES + (OCTAVES - _FIRST_OCTAVES) * share)


def _begin(volume: Volume, eyes: Tensor) -> None:
    assert isinstance(volume.field, DynamicField)
    _after_burst(volume.field, 0.0)


_DESIGN = FieldDesign(
    GridShape,
    _shape,
    DynamicField,
    _recipe,
    march_thinned,
    DynamicOccupancy,
    loss=_loss,
    begin=_begin,
    after_burst=_after_burst,
)
METHOD = Method(_DESIGN.implementations(), casts_rays=True)
