"""A moving field's size and recipe, for each budget and for how densely the views cover time.

The values were found by trial. Offsets must learn slowly, and finer ones more so: a step has few rays for each knot.
"""

import math
from dataclasses import dataclass, replace

from nerfkiln.methods.dynamic.field import MovingField, MovingShape
from nerfkiln.methods.dynamic.occupancy import SlabOccupancy
from nerfkiln.methods.dynamic.time_grid import TimeLevel
from nerfkiln.methods.hashgrid.design import volumes_only
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.recipe import Recipe, Workload, default_recipe

_COARSEST = 8  # cells: a point is drawn to its place only from about a cell away
_OPENINGS = (0.0, 0.0, 0.0, 0.15, 0.3, 0.4, 0.5, 0.6)
_MOST_SPANS = 96  # on the level that is finest in time
_MOST_TIME_BITS = 18
_LONGEST_PATH = 3.0  # frames' widths, for which the grid is made finer if the cameras follow the subject
_WINDOW_WORK = 2e7  # samples. A shorter run has no time to widen a window

# Each level's cells, its share of the most spans, its gain and when it opens.
_OFFSETS = (
    (2, 1 / 2, 0.02, 0.0),
    (4, 1 / 8, 0.03, 0.0),
    (8, 1 / 4, 0.02, 0.0),
    (6, 1, 0.005, 0.1),
    (16, 1 / 2, 0.008, 0.1),
    (32, 1 / 2, 0.003, 0.4),
)
# Changes open later and decay, so that motion explains what it can. The last is read at rest, for light on what moves.
# The others are not: offsets lead some empty places onto the subject too, and these can clear such ghosts away.
_CHANGES = ((16, 1 / 2, 0.1, 0.0, False), (40, 1 / 2, 0.2, 0.2, False), (48, 1 / 4, 0.15, 0.5, True))


@dataclass(frozen=True, kw_only=True)
class MovingRecipe(Recipe):
    widen_until: float  # the fraction at which the window holds the whole animation; 0 if it does from the start
    tie_weight: float = 1.0  # each ray comes with one tie


def _path(workload: Workload) -> float:
    """How many times wider the inner cube is than a view."""
    return 1.0 if workload.unbounded else min(max(workload.detail / max(workload.frame_detail, 1), 1), _LONGEST_PATH)


def _is_monocular(workload: Workload) -> bool:
    """With about one view of each moment, changes could paint each view by itself, so they are held back."""
    return workload.views < 1.5 * workload.moments


def _shape(workload: Workload) -> MovingShape:
    views_a_span, freedom = (5, 0.5) if _is_monocular(workload) else (3, 1.0)
    spans = max(min(workload.moments - 1, workload.views / views_a_span, _MOST_SPANS), 1)
    path, pace = _path(workload), workload.by_work(1, 0.6, 0.4)
    offsets = tuple(
        TimeLevel(round(cells * path), math.ceil(share * spans), gain * pace, opens_at)
        for cells, share, gain, opens_at in _OFFSETS
    )
    changes = tuple(
        TimeLevel(round(cells * path), math.ceil(share * spans * freedom), gain * freedom**0.5, opens_at, at_rest)
        for cells, share, gain, opens_at, at_rest in _CHANGES
    )
    grid = volumes_only(replace(workload, detail=workload.detail / path))
    grid = replace(grid, coarsest=_COARSEST, finest=round(grid.finest * path))
    slabs = min(round(workload.by_work(4, 12, 24, 32)), workload.moments)
    return MovingShape(grid, _OPENINGS, offsets, changes, min(grid.table_bits, _MOST_TIME_BITS), slabs)


def _recipe(workload: Workload) -> MovingRecipe:
    recipe = default_recipe(workload)
    recipe = replace(
        recipe,
        last_step_length=recipe.last_step_length / _path(workload),
        muon=True,
        table_decay=workload.by_work(0.06, 0.05, 0.03, 0.025),
        own_decays={"offsets.table": 0.01, "changes.table": 0.1},
        network_decay=0.1,
        occupancy_threshold=min(recipe.occupancy_threshold, 8.0),
        clear_share=0.3,  # the hull is loose, so only rays can clear the space round the subject
    )
    if _is_monocular(workload):
        recipe = replace(recipe, own_decays={"offsets.table": 0.03, "changes.table": 0.3})
        if not workload.unbounded:  # one view cannot tell haze from a surface, and a surface is likelier
            recipe = replace(recipe, distortion_weight=0.01, occupancy_threshold=24.0)
    # A camera that walks through a scene sees too little of it within a short window.
    has_window = workload.work >= _WINDOW_WORK and not workload.unbounded
    return MovingRecipe(**vars(recipe), widen_until=0.3 * has_window)


DESIGN = FieldDesign(MovingShape, _shape, MovingField, _recipe, occupancy=SlabOccupancy)
