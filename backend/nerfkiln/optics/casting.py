"""Rays of the world against triangles that lie in model space."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from nerfkiln.core.geometry import box_corners, transform_points
from nerfkiln.core.view import RayBatch, View
from nerfkiln.optics.triangles import Hits, Triangles
from nerfkiln.scene.space import GRID, Space

HAIR = 2e-5  # sides: too short to see, and long enough for single precision
_RUN_UP, _REACH = 2, 8  # sides: a ray starts so far before the cube's centre, and is followed for so long
_MOST_PASSED = 1024  # surfaces, by one ray. After that it meets nothing
_LEAST_COSINE = 0.2  # limits the padding of a sheet that is seen edge on


def pixels_near(view: View, box: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows and columns of a rectangle of pixels, outside which no ray meets a (2, 3) box."""
    camera = view.camera
    places, ahead = camera.project(transform_points(view.matrix, box_corners(*box)))
    size = np.array([camera.width, camera.height])
    low, high = 0 * size, size
    if camera.is_rectilinear and ahead.min() > 0 and not view.eye_offset:
        low, high = places.min(0).clip(0, size).astype(int), (places.max(0) + 1).clip(0, size).astype(int)
    rows, columns = np.mgrid[low[1] : high[1], low[0] : high[0]]
    return rows.ravel(), columns.ravel()


def first_hits(
    triangles: Triangles, space: Space, rays: RayBatch, passes: Callable[[np.ndarray, Hits], np.ndarray] | None = None
) -> Hits:
    """The first surface that stops each ray. `passes` takes some rays' rows and hits, and says which of them go on."""
    hits = _nearest_hits(triangles, space, rays)
    if passes is None:
        return hits
    pending = np.flatnonzero(hits.faces >= 0)
    for _ in range(_MOST_PASSED):
        pending = pending[passes(pending, hits.take(pending))]
        if not len(pending):
            break
        onward = replace(rays[pending], near=hits.lengths[pending] + HAIR * space.side)
        further = _nearest_hits(triangles, space, onward)
        for values, later in zip(hits, further, strict=True):
            values[pending] = later
        pending = pending[further.faces >= 0]
    hits.faces[pending], hits.lengths[pending] = -1, rays.far[pending]
    return hits


def padded_lengths(triangles: Triangles, space: Space, rays: RayBatch, hits: Hits, padding: float) -> np.ndarray:
    """A lone sheet encloses nothing that could be meshed, so it stands out by `padding` on both sides."""
    cosine, onward = dot(hits.normals, rays.directions), hits.lengths + HAIR * space.side
    beyond = _nearest_hits(triangles, space, RayBatch.of(rays.origins, rays.directions, onward))
    is_solid = (cosine < 0) & (dot(beyond.normals, rays.directions) > 0)
    return hits.lengths - ~is_solid * padding / np.abs(cosine).clip(_LEAST_COSINE)


def cells_crossed(triangles: Triangles, centre: np.ndarray | float = 0.0, side: float = 1.0) -> np.ndarray:
    """(n, 3) of the GRID³ cells of a cube in model space, that a surface may pass through. Found by halving."""
    cells = np.zeros((1, 3), int)
    for across in 2 ** np.arange(1, GRID.bit_length()):
        cells = (2 * cells[:, None] + list(np.ndindex(2, 2, 2))).reshape(-1, 3)
        half_diagonal = 3**0.5 / 2 * side / across
        cells = cells[triangles.nearest(centre + side * ((cells + 0.5) / across - 0.5), half_diagonal) >= 0]
    return cells


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", a, b)


def _nearest_hits(triangles: Triangles, space: Space, rays: RayBatch) -> Hits:
    """The rays start close to the cube, so that single precision is exact enough."""
    side, start = space.side, space.to_model(rays.origins)
    ahead = np.maximum(-dot(start, rays.directions) - _RUN_UP, rays.near / side)
    reach = np.minimum(rays.far / side - ahead, _REACH)
    hits = triangles.cast(start + ahead[:, None] * rays.directions, rays.directions, reach)
    return hits._replace(lengths=np.where(hits.faces >= 0, (ahead + hits.lengths) * side, rays.far))
