"""Carving a scene that moves: a hull for each slab of time.

A view shows empty space only at its own moment. So views that are close in time carve together, with a margin for what
may have moved between them. If their hull does not hold all that they show, something was faster, and the margin grows.
"""

import functools
import itertools

import numpy as np

from nerfkiln.scene.hull import FreeSpace, carve
from nerfkiln.scene.space import Space

_FEWEST_VIEWS = 3  # that carve together
_SPEED = 1.5  # sides in the whole animation: the first guess
_MARGINS = (1, 4, 12)  # times that guess
_MOST_ESCAPING = 0.01  # of the rays that show something, and miss the hull
_RAYS_A_VIEW = 128
_HALF_DIAGONAL = 3**0.5 / 2


def carve_slabs(maps: list[FreeSpace], space: Space, slabs: int, side: int, slack: float = 0.0) -> np.ndarray:
    """(slabs, side, side, side): the cells of a bounded scene that may hold something. `slack` is as in `fit_scene`."""
    groups = _groups(maps)
    spans = np.array([[_time(group[0]), _time(group[-1])] for group in groups])
    # A group stands for the time as far as the middle of the gaps to its neighbours.
    borders = np.concatenate([[0], (spans[:-1, 1] + spans[1:, 0]) / 2, [1]])
    hulls = np.zeros((slabs, side, side, side), bool)
    centres = space.to_world((np.indices(hulls.shape[1:]).reshape(3, -1).T + 0.5) / side - 0.5)

    @functools.cache
    def hull_of(index: int, factor: int) -> np.ndarray:
        group, reach = groups[index], factor * _SPEED * (borders[index + 1] - borders[index]) / 2
        # What no view has in its frame is empty, unless the frames cut the subject off.
        fewest_views = int(all(map(_has_clear_rim, group)))
        radius = (_HALF_DIAGONAL / side + slack + reach) * space.side
        return carve(group, centres, radius, fewest_views).reshape(side, side, side)

    def least_factor(index: int) -> int:
        """0 if no margin will do, as when something appears between the views."""
        holding = (each for each in _MARGINS if _escaping(groups[index], hull_of(index, each), space) <= _MOST_ESCAPING)
        return next(holding, 0)

    factors = [least_factor(index) for index in range(len(groups))]
    for index, (start, end) in enumerate(itertools.pairwise(borders)):
        # A few views may agree by chance on a wrong place, so the greatest speed nearby counts.
        factor = max(factors[max(index - 1, 0) : index + 2])
        hull = hull_of(index, factor) if factors[index] else True
        hulls[min(int(start * slabs), slabs - 1) : int(end * slabs) + 1] |= hull
    return hulls


def _time(view: FreeSpace) -> float:
    return min(max(view.camera.time or 0.0, 0.0), 1.0)


def _groups(maps: list[FreeSpace]) -> list[list[FreeSpace]]:
    """In order of time. The views of one moment stay together."""
    groups: list[list[FreeSpace]] = [[]]
    for _, views in itertools.groupby(sorted(maps, key=_time), _time):
        if len(groups[-1]) >= _FEWEST_VIEWS:
            groups.append([])
        groups[-1] += views
    return groups


def _has_clear_rim(view: FreeSpace) -> bool:
    return bool(np.isinf(view.depths[[0, -1]]).all() and np.isinf(view.depths[:, [0, -1]]).all())


def _escaping(views: list[FreeSpace], hull: np.ndarray, space: Space) -> float:
    """The share of the rays that show something, yet miss the hull. Those that miss the whole cube do not count."""
    side, missed = len(hull), []
    for view in views:
        shown = np.argwhere(~np.isinf(view.depths))
        origins, directions = view.camera.rays((shown[:: len(shown) // _RAYS_A_VIEW + 1, ::-1] + 0.5) * view.square)
        origins = space.to_model(origins)
        lengths = np.linspace(-_HALF_DIAGONAL, _HALF_DIAGONAL, 2 * side) - (origins * directions).sum(-1, keepdims=True)
        cells = np.floor((origins[:, None] + lengths[..., None] * directions[:, None] + 0.5) * side).astype(int)
        is_inside = ((cells >= 0) & (cells < side)).all(-1)
        meets = hull[tuple(np.moveaxis(cells.clip(0, side - 1), -1, 0))] & is_inside
        missed.append(~meets.any(1)[is_inside.any(1)])
    return float(np.concatenate(missed).sum() / max(sum(map(len, missed)), 1))
