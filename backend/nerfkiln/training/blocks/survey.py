"""A glance at every view: a few of the points that it shows, and how finely. Its size does not follow the dataset's."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np

from nerfkiln import images
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.parallax import Sweep

_MOST_SAMPLES = 1_000_000
_LEAST_SQUARE, _MOST_SQUARES_ACROSS = 4, 48  # pixels along the side of a square, of which each gives one sample
_PHOTO_SQUARES_ACROSS = 12  # Sparse points must be many to a square, or hidden ones would pass for seen.
_FEWEST_POINTS, _MOST_POINTS = 32, 50_000  # of a sparse cloud: to trust it, and to project into each view
_SWEPT_VIEWS, _SWEPT_NEIGHBOURS, _CLEAR_MATCH = 24, 6, 0.7  # as in `scene.bounds`
_BACKGROUND = 3.0  # times the median depth. What photos show from further off is left to the guide

_Sight = tuple[np.ndarray, np.ndarray]  # (n, 2) image positions, and (n,) depths


@dataclass(frozen=True, eq=False)
class Survey:
    """One row for each sample."""

    views: np.ndarray  # which shows it
    positions: np.ndarray  # (n, 2) in that view's image
    points: np.ndarray  # (n, 3) in the world
    depths: np.ndarray
    footprints: np.ndarray  # the width of a pixel there
    pixels: np.ndarray  # how many it stands for

    def __getitem__(self, chosen: np.ndarray) -> "Survey":
        return Survey(*(column[chosen] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.views)


def survey_depths(dataset: Dataset, threads: int) -> Survey:
    """Each square gives its nearest pixel, so that no pole or wire falls between the samples."""

    def look(view: int, square: int) -> _Sight:
        depth = images.read_depth(dataset.train[view])
        padding = [(0, -side % square) for side in depth.shape]
        padded = np.pad(np.where(depth > 0, depth, np.float32(np.inf)), padding, constant_values=np.inf)
        squares = padded.reshape(len(padded) // square, square, -1, square).swapaxes(1, 2)
        nearest = squares.reshape(*squares.shape[:2], -1).argmin(-1)
        rows, columns = square * np.indices(nearest.shape) + np.divmod(nearest, square)
        shown = np.isfinite(padded[rows, columns])
        return np.stack([columns[shown], rows[shown]], -1) + 0.5, padded[rows, columns][shown]

    return _survey(dataset, look, _MOST_SQUARES_ACROSS, threads)


def survey_photos(dataset: Dataset, threads: int) -> Survey:
    """By the sparse points. Without any, everything is taken to be as far as a few matches between the photos say."""
    cameras, points = [frame.camera for frame in dataset.train], dataset.points

    def look_at_points(view: int, square: int) -> _Sight:
        assert points is not None
        camera = cameras[view]
        positions, depths = camera.project(points[:: -(-len(points) // _MOST_POINTS)])
        rows = np.flatnonzero((depths > 0) & ((positions >= 0) & (positions < (camera.width, camera.height))).all(1))
        rows = rows[np.argsort(depths[rows], kind="stable")]
        rows = rows[np.unique((positions[rows] // square) @ (1, camera.width), return_index=True)[1]]
        return positions[rows], depths[rows]

    def look_ahead(view: int, square: int) -> _Sight:
        columns, rows = (np.arange(min(square, side) / 2, side, square) for side in cameras[view].lens[:2])
        positions = np.stack(np.meshgrid(columns, rows), -1).reshape(-1, 2)
        return positions, distance * np.random.default_rng(view).uniform(0.5, 1.5, len(positions))

    has_points = points is not None and len(points) >= _FEWEST_POINTS
    distance = 0.0 if has_points else _usual_distance(dataset, cameras)
    found = _survey(dataset, look_at_points if has_points else look_ahead, _PHOTO_SQUARES_ACROSS, threads)
    return found[found.depths <= _BACKGROUND * np.median(found.depths)]


def _usual_distance(dataset: Dataset, cameras: list[Camera]) -> float:
    sweep = Sweep(lambda view: images.read_rgba8(dataset.train[view].image), _SWEPT_VIEWS, _SWEPT_NEIGHBOURS)
    found, eyes = sweep.match(cameras), np.array([camera.position for camera in cameras])
    points = found.points[found.lead > _CLEAR_MATCH]
    if not len(points):
        raise KilnError(
            f"{dataset.path} has no depth and no sparse points, and its photos do not tell how far away things are. "
            "Find its poses with `nerfkiln poses`, or train with --blocks off."
        )
    return float(np.median([np.linalg.norm(eyes - point, axis=1).min() for point in points]))


def _survey(dataset: Dataset, look: Callable[[int, int], _Sight], squares_across: int, threads: int) -> Survey:
    across = min(squares_across, math.sqrt(_MOST_SAMPLES / len(dataset.train)))

    def sample(view: int) -> Survey:
        camera = dataset.train[view].camera
        square = max(math.ceil(math.sqrt(camera.width * camera.height) / across), _LEAST_SQUARE)
        positions, depths = look(view, square)
        floats = np.array([depths, camera.pixel_width(depths), np.full(len(depths), square**2)], np.float32)
        points = camera.unproject(positions, depths)
        return Survey(np.full(len(depths), view, np.int32), positions.astype(np.float32), points, *floats)

    with ThreadPoolExecutor(threads) as pool:
        columns = zip(*(vars(each).values() for each in pool.map(sample, range(len(dataset.train)))), strict=True)
    found = Survey(*map(np.concatenate, columns))
    if not len(found):
        raise KilnError(f"No training view of {dataset.path} shows anything. Check what the cameras see.")
    return found
