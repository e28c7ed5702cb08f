"""What the viewers see. Each casts the same fan of rays, turned by a heading of its own, and the hits fall into cells.

So only surface that somebody can see is ever sampled, and the work is in proportion to the viewers. A cell is wanted as
finely as the viewer who comes nearest would see it, and is as much larger as that is coarser.
"""

from dataclasses import dataclass

import numpy as np

from .. import fitted
from .site import Site
from .viewers import Viewer

RAYS = fitted.directions(*fitted.spiral(1024, -np.pi / 2, np.pi / 2, np.random.default_rng(0))).astype(np.float32)
SOLID_ANGLE = 4 * np.pi / len(RAYS)
# Metres: how far away a viewer usually stands. What is nearer is wanted no finer for that.
USUAL_RANGE = 5.0
_RANGES = {"outdoors": USUAL_RANGE, "indoors": USUAL_RANGE / 3, "aerial": 2 * USUAL_RANGE}
_FLOOR_SLANT = 0.5  # by how much coarser floors and ceilings may be, as people see them at a slant
_CELLS_A_RANGE = 4  # so that some five of the nearest viewer's rays meet each cell
SIDES = 9  # from which a cell can be seen
_GRAZING = 0.05  # the least cosine
_OFF_THE_GRID = 0.3183  # of a cell. Walls stand at round numbers, and rounding would put one in two cells
_KEY_BITS = 19  # for each coordinate of a cell


@dataclass(frozen=True, eq=False)
class Sightings:
    """Lengths are in metres."""

    eyes: np.ndarray  # (viewers, 3)
    turns: np.ndarray  # (viewers, 3, 3) from the frame of `RAYS` to the world
    cells: np.ndarray  # (viewers, rays) which each ray meets, or -1
    spreads: np.ndarray  # (viewers, rays) steradians for each square metre there
    sides: np.ndarray  # (viewers, rays) into which eighth of the sphere each points
    is_aerial: np.ndarray  # (viewers,)
    points: np.ndarray  # (cells, 3) on the surface
    normals: np.ndarray  # (cells, 3) towards the viewers
    ranges: np.ndarray  # (cells,) the distance from which each should look sharp
    is_walked: np.ndarray  # (cells,) whether the nearest viewer is on foot

    def sides_of(self, viewer: int, cells: np.ndarray, eighths: np.ndarray) -> np.ndarray:
        """The air is all one side for what people walk by, so that it is also seen as they see it."""
        return np.where(self.is_aerial[viewer] & self.is_walked[cells], SIDES - 1, eighths)


def look_round(site: Site, viewers: list[Viewer], random: np.random.Generator) -> Sightings | None:
    """None if they see nothing."""
    turns = np.array([_turn(angle) for angle in random.uniform(0, 2 * np.pi, len(viewers))])
    shape = len(viewers), len(RAYS)
    cells, spreads, sides = np.full(shape, -1, np.int32), np.ones(shape, np.float32), np.zeros(shape, np.int8)
    hits = []
    for index, (viewer, turn) in enumerate(zip(viewers, turns, strict=True)):
        directions = RAYS @ turn.T.astype(np.float32)
        triangles, distances = site.cast(viewer.position, directions)
        rays = np.flatnonzero(triangles >= 0)
        directions, distances, normals = directions[rays], distances[rays].clip(1e-3), site.normals[triangles[rays]]
        cosines = (normals * directions).sum(1)
        spreads[index, rays] = np.abs(cosines).clip(_GRAZING) / distances**2
        sides[index, rays] = side_of(directions)
        slant = 1 + _FLOOR_SLANT * np.abs(normals[:, 2]) * (viewer.kind != "aerial")
        ranges = slant * distances.clip(_RANGES[viewer.kind] * viewer.scale)
        points = viewer.position + distances[:, None] * directions
        hits.append(np.column_stack([points, normals * np.where(cosines > 0, -1, 1)[:, None], ranges]).astype("f"))
        cells[index, rays] = 0
    if not (is_hit := cells == 0).any():
        return None
    points, normals, ranges = np.split(np.concatenate(hits), [3, 6], axis=1)
    cells[is_hit] = which = _cells_of(points, normals, ranges[:, 0])
    order = np.lexsort((ranges[:, 0], which))
    nearest = order[np.searchsorted(which[order], np.arange(which.max() + 1))]
    eyes = np.array([viewer.position for viewer in viewers], np.float32)
    is_aerial = np.array([viewer.kind == "aerial" for viewer in viewers])
    is_walked = ~is_aerial[np.nonzero(is_hit)[0][nearest]]
    return Sightings(
        eyes, turns, cells, spreads, sides, is_aerial, points[nearest], normals[nearest], ranges[nearest, 0], is_walked
    )


def side_of(directions: np.ndarray) -> np.ndarray:
    """(n,) into which of eight parts of the sphere each of (n, 3) directions points."""
    return (directions > 0) @ (1, 2, 4)


def _turn(angle: float) -> list[list[float]]:
    return [[np.cos(angle), -np.sin(angle), 0], [np.sin(angle), np.cos(angle), 0], [0, 0, 1]]


def _cells_of(points: np.ndarray, normals: np.ndarray, ranges: np.ndarray) -> np.ndarray:
    """The (n,) cell of each hit. A hit from afar joins a nearer viewer's cell."""
    axes = np.abs(normals).argmax(1)
    facings = 2 * axes + (normals[np.arange(len(axes)), axes] > 0)
    cells, left = np.empty(len(points), np.int32), np.arange(len(points))
    count, reach = 0, USUAL_RANGE / 2
    while len(left):
        if (is_near := ranges[left] < np.sqrt(2) * reach).any():
            width = reach / _CELLS_A_RANGE
            places = np.floor(points[left] / width + _OFF_THE_GRID).astype(np.int64) % (1 << _KEY_BITS)
            keys = (places << _KEY_BITS * np.arange(3)).sum(1) * 6 + facings[left]
            taken = np.unique(keys[is_near])
            at = np.searchsorted(taken, keys).clip(max=len(taken) - 1)
            joins = taken[at] == keys
            cells[left[joins]] = count + at[joins]
            count += len(taken)
            left = left[~joins]
        reach *= 2
    return cells
