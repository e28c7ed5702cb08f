"""NeuS on the hash grid. The surface sharpens, and the finer levels open, as the budget is spent."""

import math
from dataclasses import replace

from torch import Tensor

from nerfkiln.interface import Method
from nerfkiln.methods.hashgrid.design import unfused_grid_shape
from nerfkiln.methods.surface.field import SurfaceField
from nerfkiln.methods.surface.level_set import march_level_set
from nerfkiln.radiance.marching import Marched, Volume
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.recipe import Recipe, Workload, default_recipe
from nerfkiln.scene.space import to_grid

_FIRST_SHARPNESS = 60.0  # see `SurfaceField.sharpness`
_LEAST_LAST_SHARPNESS = 256
_SHARPNESS_A_CELL = 2.0  # at the end, for each cell along the finest level
_SHARP_BY, _OPEN_BY = 0.8, 0.5  # of the budget
_FIRST_LEVELS = 6  # that are open
_SAMPLES_A_SLOPE = 16  # a slope takes five evaluations
_EIKONAL, _CURVATURE = 0.001, 0.0002  # weights in the loss
_FIRST_STRICTNESS = 0.005  # of both losses. A field held to a distance from the start is slow to open hollows


def _recipe(workload: Workload) -> Recipe:
    recipe, spread = default_recipe(workload), 2 if workload.unbounded else 1
    return replace(
        recipe,
        # A step is a little longer than the surface is thick.
        first_step_length=spread * 1.5 / _FIRST_SHARPNESS,
        last_step_length=spread * 2.5 / _last_sharpness(unfused_grid_shape(workload)),
        shorten_until=_SHARP_BY,
        # Its samples cost more than the hash grid's, so fewer make a step.
        first_batch=recipe.first_batch // 3,
        last_batch=recipe.last_batch * 2 // 5,
        muon=True,
        # A network that learns faster explains a wrong shape by colours that change with the view.
        network_lr=0.4 * recipe.network_lr,
        network_decay=0.5,
        occupancy_threshold=3.0,
        distortion_weight=0.0,
    )


def _last_sharpness(shape: GridShape) -> float:
    return max(_SHARPNESS_A_CELL * shape.finest, _LEAST_LAST_SHARPNESS)


def _begin(volume: Volume, eyes: Tensor) -> None:
    assert isinstance(volume.field, SurfaceField)
    volume.field.start_from(volume.occupied, volume.unbounded)
    volume.field.clear_around(to_grid(eyes, volume.unbounded))
    _after_burst(volume.field, 0.0)


def _loss(field: SurfaceField, marched: Marched) -> Tensor:
    """The eikonal loss keeps the field a distance, and a little smoothing settles what the pictures leave open."""
    positions = marched.points.positions.detach()[::_SAMPLES_A_SLOPE]
    real = marched.samples.lengths[::_SAMPLES_A_SLOPE] > 0
    gradient, bend = field.slopes(positions, 2.5 / field.sharpness)
    each = _EIKONAL * ((gradient.square().sum(-1) + 1e-12).sqrt() - 1).square() + _CURVATURE * bend.abs()
    last = _last_sharpness(field.shape)
    softness = (last / field.sharpness).log() / math.log(last / _FIRST_SHARPNESS)  # from 1 to 0
    return _FIRST_STRICTNESS**softness * (each * real).sum() / real.sum().clamp(min=1)


def _after_burst(field: SurfaceField, fraction: float) -> None:
    """Both only ever rise, so that a run that is extended does not blur what it has."""
    growth = _last_sharpness(field.shape) / _FIRST_SHARPNESS
    field.sharpness.clamp_(min=_FIRST_SHARPNESS * growth ** min(fraction / _SHARP_BY, 1))
    field.open_levels.clamp_(min=_FIRST_LEVELS + (field.shape.levels - _FIRST_LEVELS) * fraction / _OPEN_BY)


_DESIGN = FieldDesign(
    GridShape,
    unfused_grid_shape,
    SurfaceField,
    _recipe,
    march_level_set,
    loss=_loss,
    begin=_begin,
    after_burst=_after_burst,
)
METHOD = Method(_DESIGN.implementations(), casts_rays=True)
