"""What a moving field's kernels take beside the hash grid's own jobs, on either kind of device."""

from pathlib import Path
from typing import Any

from nerfkiln.compute.structs import Struct, declared, member
from nerfkiln.methods.dynamic.design import MovingRecipe
from nerfkiln.methods.dynamic.field import FLOW_TIE_SHARE, MOST_CHANGE_LEVELS, TIE_SOFTNESS, MovingField
from nerfkiln.radiance.learner import TrainState
from nerfkiln.scene.ties import TIE_COLUMNS

FOLDER = Path(__file__).parent / "kernels"
CONSTANTS = {
    "MOVING": 1,
    "MOST_CHANGE_LEVELS": MOST_CHANGE_LEVELS,
    "FLOW_TIE_SHARE": FLOW_TIE_SHARE,
    "TIE_COLUMNS": TIE_COLUMNS,
    "TIE_SOFTNESS": TIE_SOFTNESS,
}
GRIDS = ("offsets", "changes")


@declared
class TimeGrid(Struct):
    table = member("u16*")  # (entries, 4) halves
    levels = member("const struct TimeLevel*")
    gains = member("const float*")  # for each level
    openings = member("const float*")
    count = member("int")  # of levels

    # For training.
    variance = member("float*")
    decay = member("float")
    gradient = member("float*")  # these three only on a card: see their namesakes in `GridJob`
    touched = member("u8*")
    touched_spans = member("int")


@declared
class Moving(Struct):
    offsets = member(TimeGrid)
    changes = member(TimeGrid)
    progress = member("const float*")  # (1,)
    openings = member("const float*")  # for each still level

    # For training.
    ties = member("const float*")  # (tie_count, TIE_COLUMNS), or null
    tie_count = member("int")
    tie_weight = member("float")


def moving_of(field: MovingField, further: dict[str, dict[str, Any]] | None = None) -> Moving:
    """`further` has more members for the grid of each name."""
    device = field.progress.device
    moving = Moving(device, progress=field.progress, openings=field.openings)
    for name in GRIDS:
        grid = getattr(field, name)
        parts = {"table": grid.table, "levels": grid.rows, "gains": grid.gains, "openings": grid.openings}
        moving.assign(**{name: TimeGrid(device, count=len(grid.levels), **parts, **(further[name] if further else {}))})
    return moving


def learning(train: TrainState, **buffers: dict[str, Any]) -> Moving:
    """With all that training needs. `buffers` are further members of the grid of each name."""
    field, recipe = train.model.volume.field, train.recipe
    assert isinstance(field, MovingField) and isinstance(recipe, MovingRecipe)
    further = {
        name: {"variance": train.optimiser.variances[f"{name}.table"], "decay": recipe.own_decays[f"{name}.table"]}
        | buffers.get(name, {})
        for name in GRIDS
    }
    moving = moving_of(field, further)
    if train.ties is not None:
        moving.assign(ties=train.ties.to(field.progress.device), tie_count=len(train.ties))
        moving.assign(tie_weight=recipe.tie_weight)
    return moving
