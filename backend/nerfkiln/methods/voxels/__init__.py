"""Plenoxels, refined in stages over the first half of the budget."""

from dataclasses import replace

from torch import Tensor

from nerfkiln.interface import Method
from nerfkiln.methods.voxels.field import FINEST, VoxelField, VoxelShape
from nerfkiln.radiance.marching import Marched, march_thinned
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.recipe import Recipe, Workload, default_recipe

_REFINEMENTS = (0.06, 0.14, 0.26, 0.45)  # shares of the budget
_FEWEST_STEPS_A_STAGE = 12  # for rays to have shown which voxels matter
_ROWS_A_SQUARE = 16  # for each cell of one face of the grid: rows follow a surface's area
_BYTES_A_ROW = 29 * 4 * 4  # the row, its gradient, its variance and the last good copy
_BATCH = 16384  # samples, at least: every step pays for a pass over the whole tables
_VARIATION_SAMPLES = 2048  # in a step, at which the total variation is taken
_DENSITY_VARIATION, _COLOUR_VARIATION = 1e-4, 1e-4  # weights in the loss


def voxel_shape(workload: Workload) -> VoxelShape:
    """As fine as the budget, the images and a quarter of the free memory allow. It starts a fifth as fine."""
    spread = 1.5 if workload.unbounded else 1  # only part of an unbounded grid is the subject
    affordable = (workload.free_bytes / 4 / _BYTES_A_ROW / _ROWS_A_SQUARE) ** 0.5
    finest = round(
        max(min(spread * workload.by_work(160, 260, 380, 512), spread * workload.detail, affordable, FINEST), 32)
    )
    return VoxelShape(min(max(finest // 5, 16), 64), finest, _ROWS_A_SQUARE * finest**2)


def _recipe(workload: Workload) -> Recipe:
    shape, spread = voxel_shape(workload), 2 if workload.unbounded else 1
    recipe = default_recipe(workload)
    first_batch = max(recipe.first_batch, _BATCH)
    return replace(
        recipe,
        first_step_length=spread / shape.coarsest,
        last_step_length=spread / max(shape.finest, 64),
        shorten_until=_REFINEMENTS[-1],
        first_batch=first_batch,
        last_batch=max(shape.rows // 16, first_batch),
        table_lr=0.15,
        table_beta=0.95,
        hold_lr_until=_REFINEMENTS[-1],
        occupancy_threshold=1.0 if workload.unbounded else 3.0,
    )


def _loss(field: VoxelField, marched: Marched) -> Tensor:
    positions = marched.points.positions
    field.watch(positions, marched.weights)
    density, colour = field.total_variation(positions[:: len(positions) // _VARIATION_SAMPLES + 1])
    return _DENSITY_VARIATION * density + _COLOUR_VARIATION * colour


def _after_burst(field: VoxelField, fraction: float) -> bool:
    field.links()  # A replayed CUDA graph would not notice a roll-back by itself.
    shape, stage = field.shape, sum(fraction >= share for share in _REFINEMENTS)
    if stage <= field.stage or field.steps_watched < _FEWEST_STEPS_A_STAGE:
        return False
    field.stage.fill_(stage)
    field.refine(round(shape.coarsest * (shape.finest / shape.coarsest) ** (stage / len(_REFINEMENTS))))
    return True


_DESIGN = FieldDesign(
    VoxelShape,
    voxel_shape,
    VoxelField,
    _recipe,
    march_thinned,
    loss=_loss,
    after_burst=_after_burst,
    warp_modules=(f"{__name__}.warp_interpolation",),
)
METHOD = Method(_DESIGN.implementations(), casts_rays=True)
