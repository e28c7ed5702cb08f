"""The lie of a scene that was photographed: the flat backdrops in it, and the subject that stands before them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.geometry import farthest_points, normalised
from nerfkiln.meshing.extent import NothingToExportError
from nerfkiln.model import Model
from nerfkiln.protocol.messages import Plane, Surveyed

_VIEWS = 16
_PIXELS = 56  # along a side. With the views, that gives tens of thousands of points, in about a preview's time
_SLOPE = 0.5  # tangent of half the angle of view, which takes in the inner cube from where photos are usually taken
_FEWEST_POINTS = 100

# Lengths are shares of the inner cube's side.
_FLATNESS = 0.01  # how far a learned surface may stray from the plane that it stands for
_CLEARANCE = 3 * _FLATNESS  # beyond this, a point is clearly before or behind a plane
_CELL = 1 / 48  # points in neighbouring cells of this size belong to one thing

_TRIALS = 400  # random triangles. A plane that holds a fifth of the points is then missed once in 25 times
_MOST_TRIED_POINTS = 4000
_MOST_PLANES = 3  # a floor and the two walls of a corner
_LEAST_SHARE = 0.15  # of all points, on a backdrop
_MOST_BEHIND = 0.1  # A subject's own flat side has the rest of the scene behind it, and a backdrop next to nothing.
_FOOT = 0.35  # of the subject's mean height above a backdrop: lower things are taken for part of that
_MOST_SUBJECT_POINTS = 3000  # to fit in a message


def sightings(model: Model) -> Iterator[np.ndarray]:
    """From each of some training viewpoints, (n, 4): the points seen, and how near the middle each was, 0 to 1."""
    space = model.header.space
    for eye in model.viewpoints[farthest_points(model.viewpoints, _VIEWS)]:
        if np.allclose(eye, space.centre):
            continue
        middle = _PIXELS / 2
        camera = Camera(look_at(eye, space.centre), _PIXELS, _PIXELS, middle / _SLOPE, middle / _SLOPE, middle, middle)
        depth = model.render_view(replace(model.view(camera), antialias=False)).surface
        pixels = camera.pixel_centres()[depth > 0]
        points = camera.unproject(pixels, depth[depth > 0])
        centrality = (1 - np.linalg.norm(pixels / middle - 1, axis=1)).clip(0) ** 2
        yield np.column_stack([points, centrality])[np.abs(points - space.centre).max(1) < space.side / 2]


def survey(model: Model, seen: list[np.ndarray]) -> Surveyed:
    """`seen` is all that `sightings` gave."""
    if sum(map(len, seen)) < _FEWEST_POINTS:
        raise NothingToExportError
    points, centrality = np.hsplit(np.concatenate(seen), [3])
    side = model.header.space.side
    eye = model.viewpoints.mean(0)
    backdrops = _backdrops(points, eye, side)
    subject = _subject(points, centrality[:, 0], backdrops, side)
    return Surveyed(backdrops, subject[:: 1 + len(subject) // _MOST_SUBJECT_POINTS], eye)


def _subject(points: np.ndarray, centrality: np.ndarray, backdrops: list[Plane], side: float) -> np.ndarray:
    """It is cut free of the backdrops, so that it does not run on into their bumps, and then given its foot again."""
    heights = np.array([(points - plane.point) @ plane.normal for plane in backdrops]).reshape(-1, len(points))
    gaps = heights.min(0, initial=np.inf)  # from the nearest backdrop
    cut = _CLEARANCE * side
    if not backdrops or (gaps > cut).sum() < _FEWEST_POINTS:  # The subject may itself be flat, as a painting is.
        return points[_most_looked_at(points, centrality, _CELL * side)]
    cut = max(cut, _FOOT * np.average(gaps[gaps > cut], weights=centrality[gaps > cut] + 1e-9))
    rows = np.flatnonzero(gaps > cut)
    rows = rows[_most_looked_at(points[rows], centrality[rows], _CELL * side)]
    feet = [
        (points[rows] - np.outer(height[rows], plane.normal))[height[rows] < 2 * cut]
        for plane, height in zip(backdrops, heights, strict=True)
    ]
    return np.vstack([points[rows], *feet])


def _backdrops(points: np.ndarray, eye: np.ndarray, side: float) -> list[Plane]:
    """The largest first, each facing the (3,) `eye`."""
    random = np.random.default_rng(0)
    points = random.permutation(points)[:_MOST_TRIED_POINTS]
    left = points
    found = []
    for _ in range(_MOST_PLANES):
        if len(left) < _LEAST_SHARE * len(points):
            break
        on_it = _largest_flat(left, _FLATNESS * side, random)
        if on_it.sum() < _LEAST_SHARE * len(points):
            break
        middle = left[on_it].mean(0)
        normal = np.linalg.svd(left[on_it] - middle, full_matrices=False)[2][-1]
        normal = normal if (eye - middle) @ normal > 0 else -normal
        if ((points - middle) @ normal < -_CLEARANCE * side).mean() < _MOST_BEHIND:
            found.append(Plane(middle, normal))
        left = left[np.abs((left - middle) @ normal) > _CLEARANCE * side]
    return found


def _largest_flat(points: np.ndarray, tolerance: float, random: np.random.Generator) -> np.ndarray:
    """Which of (n, 3) points lie on the plane that holds the most, by RANSAC (Fischler and Bolles 1981)."""
    first, second, third = points[random.integers(len(points), size=(3, _TRIALS))]
    normals = normalised(np.cross(second - first, third - first))
    on_each = np.abs(normals @ points.T - (normals * first).sum(1, keepdims=True)) < tolerance
    return on_each[(on_each.sum(1) * normals.any(1)).argmax()]


def _most_looked_at(points: np.ndarray, centrality: np.ndarray, cell: float) -> np.ndarray:
    """Which of (n, 3) points belong to the connected thing that fills the middles of the pictures."""
    cells = ((points - points.min(0)) / cell).astype(int)
    held = np.zeros(cells.max(0) + 1, bool)
    held[*cells.T] = True
    things = ndimage.label(held, np.ones((3, 3, 3)))[0][*cells.T]
    return things == np.bincount(things, centrality).argmax()
