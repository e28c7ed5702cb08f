"""NeuS on the hash grid. The surface sharpens, and the finer levels open, as the budget is spent."""

import math
from dataclasses import asdict, replace
from typing import Any

from torch import Tensor

from nerfkiln.fields.hashgrid import GridShape
from nerfkiln.fields.surface import SurfaceField
from nerfkiln.kernels.lattice import to_grid
from nerfkiln.model.methods.hashgrid import portable_grid_shape
from nerfkiln.model.methods.method import Method
from nerfkiln.model.recipe import Plan, Recipe, default_recipe
from nerfkiln.rendering.level_set import march_level_set
from nerfkiln.rendering.tracing import Traced
from nerfkiln.rendering.volume import Volume

_FIRST_SHARPNESS = 60.0
_SHARPNESS_A_CELL = 2.0  # at the end, for each cell along the finest level
_SHARP_BY, _OPEN_BY = 0.8, 0.5  # of the budget
_FIRST_LEVELS = 6
_SAMPLES_A_SLOPE = 16  # a slope takes five evaluations
_EIKONAL, _CURVATURE = 0.001, 0.0002
_FIRST_STRICTNESS = 0.005  # of both losses. A field held to a distance from the start is slow to open hollows


def _shape(plan: Plan) -> dict[str, Any]:
    return asdict(portable_grid_shape(plan))


def _recipe(plan: Plan) -> Recipe:
    recipe, spread = default_recipe(plan), 2 if plan.unbounded else 1
    return replace(
        recipe,
        first_step=spread * 1.5 / _FIRST_SHARPNESS,
        last_step=spread * 2.5 / _last_sharpness(portable_grid_shape(plan)),
        shrink_until=_SHARP_BY,
        first_batch=recipe.first_batch // 3,
        last_batch=recipe.last_batch * 2 // 5,
        orthogonal=True,
        # A network that learns faster explains a wrong shape by colours that change with the view.
        network_rate=0.4 * recipe.network_rate,
        network_decay=0.5,
        occupancy_threshold=3.0,
        distortion_weight=0.0,
    )


def _last_sharpness(shape: GridShape) -> float:
    return max(_SHARPNESS_A_CELL * shape.finest, 256)


def _begin(volume: Volume, eyes: Tensor) -> None:
    assert isinstance(volume.field, SurfaceField)
    volume.field.start_from(volume.occupied, volume.unbounded)
    volume.field.clear_around(to_grid(eyes, volume.unbounded))
    _after_step(volume.field, 0.0)


def _losses(field: SurfaceField, traced: Traced) -> Tensor:
    """The eikonal loss keeps the field a distance, and a little smoothing settles what the pictures leave open."""
    positions = traced.points.positions.detach()[::_SAMPLES_A_SLOPE]
    real = traced.samples.lengths[::_SAMPLES_A_SLOPE] > 0
    gradient, bend = field.slopes(positions, 2.5 / field.sharpness)
    each = _EIKONAL * ((gradient.square().sum(-1) + 1e-12).sqrt() - 1).square() + _CURVATURE * bend.abs()
    last = _last_sharpness(field.shape)
    softness = (last / field.sharpness).log() / math.log(last / _FIRST_SHARPNESS)  # from 1 to 0
    return _FIRST_STRICTNESS**softness * (each * real).sum() / real.sum().clamp(min=1)


def _after_step(field: SurfaceField, fraction: float) -> None:
    """Both only ever rise, so that a run that is extended does not blur what it has."""
    growth = _last_sharpness(field.shape) / _FIRST_SHARPNESS
    field.sharpness.clamp_(min=_FIRST_SHARPNESS * growth ** min(fraction / _SHARP_BY, 1))
    field.open_levels.clamp_(min=_FIRST_LEVELS + (field.shape.levels - _FIRST_LEVELS) * fraction / _OPEN_BY)


METHOD = Method(
    summary="NeuS: a signed distance, for smooth meshes",
    shape=_shape,
    build=lambda shape, setting: SurfaceField(GridShape(**shape), setting),
    recipe=_recipe,
    sampler=march_level_set,
    losses=_losses,
    begin=_begin,
    after_step=_after_step,
)
