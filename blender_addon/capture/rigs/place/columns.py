"""The ground plan of a place, as the leaves of a quadtree. Lengths are in metres.

Leaves are a few paces wide near anything that stands up, and double with the distance from it. So an endless floor
costs next to nothing, and the work follows the built area.
"""

import math
from typing import NamedTuple

import numpy as np

SPACING = 3.5  # of the finest leaves
_MOST_COLUMNS = 6000  # about 7 hectares at that spacing. A larger place gets wider leaves
_OPEN_COLUMNS, _BARE_COLUMNS = 400, 1600  # over the terrain round what is built, and over terrain that is all there is
_MOST_SAMPLES = 200_000  # of a kind of surface. Otherwise there is one to a square metre
_STEEP, _LEVEL = 0.5, 0.995  # the upward parts of normals
_SLAB_DEPTH = 0.05  # of the place's width
_SLAB_SHARE = 0.4  # of the rectangle round the place, which a square that is turned half fills
_NEIGHBOURS = np.array(list(np.ndindex(3, 3))) - 1
_TO_KEY = np.array([1 << 32, 1])  # makes one number of a square's two
_QUARTERS = np.array(list(np.ndindex(2, 2)))


class Columns(NamedTuple):
    corners: np.ndarray  # (n, 2) the lowest x and y of each square
    sides: np.ndarray  # (n,)

    def points(self, random: np.random.Generator) -> np.ndarray:
        """(n, 2) one in each, off the grid, which a row of walls could otherwise fall in step with."""
        return self.corners + self.sides[:, None] * random.uniform(0.15, 0.85, self.corners.shape)


def lay_out(corners: np.ndarray, visited: np.ndarray, random: np.random.Generator) -> Columns:
    """From (m, 3, 3) corners of triangles, and (k, 3) points that a viewer is known to visit."""
    crosses = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.linalg.norm(crosses, axis=1) / 2
    tilts = np.abs(crosses[:, 2]) / (2 * areas).clip(1e-20)
    low, high = corners.min((0, 1)), corners.max((0, 1))
    is_raised = corners[..., 2].max(1) > _top_of_slab(corners[:, 0, 2], areas * (tilts > _LEVEL), low, high)
    built = np.concatenate([_scattered(corners, areas * (tilts < _STEEP) * is_raised, random), visited[:, :2]])
    is_bare = len(built) == len(visited)
    open_areas = areas * (tilts >= _STEEP) * ((tilts < _LEVEL) | is_bare)
    open_spacing = math.sqrt(open_areas.sum() / (_BARE_COLUMNS if is_bare else _OPEN_COLUMNS))
    terrain = _scattered(corners, open_areas, random)
    spacing = SPACING
    while True:
        wanted = [(built, spacing), (terrain, max(spacing, open_spacing))]
        columns = _leaves(low[:2], high[:2], spacing, wanted)
        if len(columns.sides) <= _MOST_COLUMNS:
            return columns
        spacing *= max(math.sqrt(len(columns.sides) / _MOST_COLUMNS), 1.1)


def squares_near(points: np.ndarray, side: float) -> np.ndarray:
    """(m, 2) integer coordinates of the squares that hold one of (n, 2) points, or touch one that does."""
    squares = _distinct(np.floor(points / side).astype(np.int64))
    return _distinct((squares[:, None] + _NEIGHBOURS).reshape(-1, 2))


def _distinct(squares: np.ndarray) -> np.ndarray:
    return squares[np.unique(squares @ _TO_KEY, return_index=True)[1]]


def _leaves(low: np.ndarray, high: np.ndarray, spacing: float, wanted: list[tuple[np.ndarray, float]]) -> Columns:
    """`wanted` has (n, 2) points, each lot with the side of the leaves that are to lie round it."""
    side = spacing * 2 ** max(math.ceil(math.log2(max((high - low).max() / spacing, 1))), 0)
    squares = np.zeros((1, 2), np.int64)
    corners, sides = [], []
    while len(squares):
        points = np.concatenate([each[: len(each) * (side > math.sqrt(2) * least)] for each, least in wanted])
        splits = np.isin(squares @ _TO_KEY, squares_near(points - low, side) @ _TO_KEY)
        corners.append(low + side * squares[~splits])
        sides.append(np.full(len(corners[-1]), side))
        side /= 2
        squares = (2 * squares[splits][:, None] + _QUARTERS).reshape(-1, 2)
        squares = squares[(low + side * squares <= high).all(1)]
    return Columns(np.concatenate(corners), np.concatenate(sides))


def _top_of_slab(heights: np.ndarray, level_areas: np.ndarray, low: np.ndarray, high: np.ndarray) -> float:
    """Ground is often a flat box, whose sides are no walls."""
    tenths, which = np.unique(np.ceil(10 * heights), return_inverse=True)
    is_slab = np.bincount(which, level_areas) > _SLAB_SHARE * np.prod((high - low)[:2])
    is_slab &= tenths / 10 < low[2] + _SLAB_DEPTH * (high - low)[:2].min()
    return float(tenths[is_slab].max(initial=-np.inf)) / 10


def _scattered(corners: np.ndarray, areas: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """(n, 2) points, evenly over these areas of the triangles."""
    running = np.cumsum(areas)
    count = min(math.ceil(running[-1]), _MOST_SAMPLES)
    chosen = np.searchsorted(running, (np.arange(count) + 0.5) / max(count, 1) * running[-1])
    return (corners[chosen, :, :2] * random.dirichlet((1, 1, 1), count)[..., None]).sum(1)
