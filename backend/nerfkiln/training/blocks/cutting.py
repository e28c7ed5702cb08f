"""Cutting space into cells, each of as much detail as one field can hold. They are the leaves of a k-d tree."""

import numpy as np

from nerfkiln.blocks.layout import BOUNDLESS, MOST_BLOCKS, Block, grown, within
from nerfkiln.core.errors import KilnError
from nerfkiln.training.blocks.survey import Survey

_PIXELS_A_SIDE = 1100  # of the views, across a block
_LEAST_EXCESS = 1.3  # times that size, before a cell is cut
# A cell is cut only if its pixels, times the square of that excess, come to this. Otherwise a plain that runs to the
# horizon would get many blocks, with nothing to learn.
_LEAST_PIXELS = 1.5e6
_MARGIN = 0.04  # of a block's longest side, round the samples, since its surfaces reach on between them
# Of the same. Photos' blocks differ more, and so take longer to fade into each other.
_OVERLAP, _PHOTO_OVERLAP = 0.02, 0.08


def cut(survey: Survey, size: float | None) -> list[np.ndarray]:
    """(2, 3) cells that fill all of space, neighbours mostly next to each other. `size` overrides the detail."""
    cells: list[np.ndarray] = []
    waiting = [(grown(np.zeros((2, 3)), BOUNDLESS), np.arange(len(survey)))]
    while waiting:
        cell, rows = waiting.pop()
        points = survey.points[rows]
        low, lengths = points.min(0), np.ptp(points, axis=0)
        axis = lengths.argmax()
        excess = lengths[axis] / (size or _PIXELS_A_SIDE * float(np.median(survey.footprints[rows])))
        if excess < _LEAST_EXCESS or (size is None and survey.pixels[rows].sum() * excess**2 < _LEAST_PIXELS):
            cells.append(cell)
            continue
        if len(cells) + len(waiting) + 2 > MOST_BLOCKS:
            raise KilnError(f"The place would have over {MOST_BLOCKS:,} blocks, the limit. Give a larger --block-size.")
        count = max(round(excess), 2)  # so that three blocks' length is not cut into four
        plane = low[axis] + lengths[axis] * (count // 2) / count
        lower, upper = cell.copy(), cell.copy()
        lower[1, axis] = upper[0, axis] = plane
        waiting += [(upper, rows[points[:, axis] >= plane]), (lower, rows[points[:, axis] < plane])]
    return cells


def fitted(cell: np.ndarray, survey: Survey, from_photos: bool) -> Block | None:
    """The untrained block of a cell, or None if nothing is seen there."""
    rows = np.flatnonzero(within(survey.points, cell))
    if not len(rows):
        return None
    box = np.stack([survey.points[rows].min(0), survey.points[rows].max(0)])
    spacing = np.median(survey.footprints[rows] * np.sqrt(survey.pixels[rows]))
    side = float(max(np.ptp(box, axis=0).max(), spacing))
    share = _PHOTO_OVERLAP if from_photos else _OVERLAP
    return Block(cell, grown(box, max(_MARGIN, 2 * share) * side).clip(*cell), share * side)
