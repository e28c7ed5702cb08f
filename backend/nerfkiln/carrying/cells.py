"""Roughly where a figure is: at one time, and at any."""

import itertools

import numpy as np

from nerfkiln.carrying.figure import Figure, Stance
from nerfkiln.interface import Cells
from nerfkiln.optics.casting import cells_crossed
from nerfkiln.scene.space import GRID

_MARGIN = 1.04  # of a cube that is fitted round a stance
_MOST_TIMES = 256


def stance_cells(figure: Figure, stance: Stance, is_fitted: bool) -> Cells:
    """Those that its surface crosses: of the inner cube, or of a cube that is fitted round it."""
    space = figure.space
    centre, side = space.centre, space.side
    if is_fitted:
        centre, side = stance.box.mean(0), _MARGIN * max(np.ptp(stance.box, axis=0).max(), figure.motion.pixel)
    occupied = np.zeros((GRID,) * 3, bool)
    occupied[*cells_crossed(stance.triangles, space.to_model(centre), side / space.side).T] = True
    return Cells(centre - side / 2, side / GRID, occupied)


def path_cells(figure: Figure) -> Cells:
    """Of the inner cube: the box round each stance, joined to that round the next."""
    motion, space = figure.motion, figure.space
    boxes = [motion.box]
    if 1 < len(motion.times) <= _MOST_TIMES:
        stances = [Stance(figure, time).box for time in motion.times]
        boxes = [np.stack(pair).reshape(-1, 3) for pair in itertools.pairwise(stances)]
    occupied = np.zeros((GRID,) * 3, bool)
    for box in boxes:
        cells = ((space.to_model(box) + 0.5) * GRID).clip(0, GRID - 1).astype(int)
        occupied[*map(slice, cells.min(0), cells.max(0) + 1)] = True
    return Cells(space.to_world(np.full(3, -0.5)), space.side / GRID, occupied)
