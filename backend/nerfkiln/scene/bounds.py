"""Finding the scene: where it is, how large, whether it ends, and which cells of the grid may hold it."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy import ndimage

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import focus
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.parallax import Sweep
from nerfkiln.scene.hull import FreeSpace, carve, spread_views
from nerfkiln.scene.space import GRID, Space, from_grid
from nerfkiln.scene.views import TrainingViews

FEW_VIEWS = 8  # with fewer, most of a subject is seen from one side or not at all
POSE_SLACK = 0.04  # sides, by which the hull is widened when poses may be wrong
_CARVING_VIEWS = 48  # more would take time and carve little
_SEARCH_GRID = 32  # cells along a side, while the box is being found
_SEARCH_ROUNDS = 8
_SETTLED = 0.75  # a round that leaves the box this much of its size is the last
_MARGIN = 1.02  # of the inner cube, over the box
_HALF_DIAGONAL = 3**0.5 / 2
_LEAST_CLEAR = 0.01  # of all pixels, for the images to count as cut out
_MOST_ESCAPING = 0.01  # of the rays that meet something and miss the box
_ESCAPE_STRIDE = 8  # squares between the rays that are tried for that
_FEWEST_POINTS = 32  # of a sparse cloud, to trust its extent
_CORE_PERCENTILES = (15, 85)  # of a sparse cloud: the rest is taken for background
_SWEPT_VIEWS = 12  # of 16 patches each: several times the fewest points
_SWEPT_NEIGHBOURS = 6
_CLEAR_MATCH = 0.7  # neighbours that agree, more than they do at infinity


@dataclass(frozen=True, eq=False)
class SceneFit:
    space: Space
    hull: Callable[[], np.ndarray]  # carves the (GRID, GRID, GRID) cells that may hold something


def fit_scene(dataset: Dataset, maps: list[FreeSpace], slack: float = 0.0, is_still: bool = True) -> SceneFit:
    """`slack`, in sides, widens the silhouettes for poses that may be wrong. A scene that moves cannot be carved."""
    cameras = [each.camera for each in maps]
    clear = float(np.mean([np.isinf(each.depths).mean() for each in maps]))
    if clear == 1:
        raise KilnError(f"Every training image in {dataset.path} is fully transparent. Check what the cameras see.")
    # A capture with a probe is of a subject alone, however tightly the cameras frame it.
    is_cut_out = clear >= _LEAST_CLEAR or (dataset.probe is not None and dataset.bounds is not None)
    if not is_still:
        return SceneFit(_uncarved_space(dataset, cameras, is_cut_out), lambda: np.ones((GRID,) * 3, bool))
    if is_cut_out and (fit := _bounded_fit(dataset, spread_views(maps, _CARVING_VIEWS), slack)):
        return fit
    space = _unbounded_space(dataset, cameras)
    return SceneFit(space, lambda: unbounded_hull(maps, space, slack))


def with_surface_points(dataset: Dataset, views: TrainingViews, measured: np.ndarray | None) -> Dataset:
    """For `fit_scene`, where nothing else tells how far away things are, as under a drone that looks straight down.

    It gets the (n, 3) points that a sensor `measured`, or else those in which the pictures agree.
    """
    has_points = dataset.points is not None and len(dataset.points) >= _FEWEST_POINTS
    if has_points or dataset.is_capture or dataset.bounds is not None or dataset.depth_range or focus(views.cameras):
        return dataset
    if measured is not None:
        return replace(dataset, points=measured)
    sweep = Sweep(lambda view: views.of_view(views.colours, view), _SWEPT_VIEWS, _SWEPT_NEIGHBOURS)
    found = sweep.match(views.cameras)
    return replace(dataset, points=found.points[found.lead > _CLEAR_MATCH])


def pixel_size(cameras: list[Camera], space: Space) -> float:
    """On the subject, in scene units; from inside the cube, the subject is taken to be a third of a side away."""
    distances = [max(np.linalg.norm(camera.position - space.centre), space.side / 3) for camera in cameras]
    return float(np.median([camera.pixel_width(far) for camera, far in zip(cameras, distances, strict=True)]))


def _bounded_fit(dataset: Dataset, views: list[FreeSpace], slack: float) -> SceneFit | None:
    """Ask first for what nearly every view has in its frame, then for less, until the box holds all that they show."""
    trials = [(3 * len(views) // 4, 0.0), (len(views) // 3, _MOST_ESCAPING), (min(2, len(views)), _MOST_ESCAPING)]
    is_sparse = len(views) < FEW_VIEWS  # much space lies outside some frame, and the other views cannot carve it
    trials = [(len(views), 0.0)] * is_sparse + trials
    for fewest_views, most_escaping in trials if dataset.bounds is None else [(0, 1.0)]:
        box = _hull_box(dataset, views, fewest_views, slack)
        if box is not None and (dataset.bounds is not None or _escaping(views, box) <= most_escaping):
            break
    else:
        return None
    space = Space(box.mean(0), float(np.ptp(box, axis=0).max()) * _MARGIN, False)
    fewest_views = fewest_views if is_sparse else min(fewest_views, len(views) // 3)
    return SceneFit(space, lambda: _bounded_hull(views, space, box, fewest_views, slack))


def _hull_box(dataset: Dataset, views: list[FreeSpace], fewest_views: int, slack: float) -> np.ndarray | None:
    """(2, 3): a generous box, shrunk round what carving leaves of it."""
    if dataset.bounds is not None:
        box = _grown(dataset.bounds, 0.005)
    elif (found := focus([each.camera for each in views])) is not None:
        (centre, distance), lens = found, views[0].camera
        reach = max(distance, lens.width / abs(lens.fx)) if lens.projection == "orthographic" else distance
        box = centre + reach * np.array([[-1], [1]])
    else:
        return None
    for _ in range(_SEARCH_ROUNDS):
        size = np.ptp(box, axis=0)
        centres = box.mean(0) + _cell_centres(_all_cells(_SEARCH_GRID), _SEARCH_GRID) * size
        radius = np.linalg.norm(size) / _SEARCH_GRID / 2 + slack * size.max()
        held = centres[carve(views, centres, radius, fewest_views)]
        if not len(held):
            return dataset.bounds
        box = np.stack([held.min(0) - size / _SEARCH_GRID / 2, held.max(0) + size / _SEARCH_GRID / 2])
        if np.ptp(box, axis=0).max() > _SETTLED * size.max():
            break
    return box


def _escaping(views: list[FreeSpace], box: np.ndarray) -> float:
    """The share of the rays that show something, yet miss the box."""
    box, missed = _grown(box, 0.02), []
    for each in views:
        covered = ~np.isinf(each.depths)
        squares = [_ESCAPE_STRIDE * np.argwhere(covered[::_ESCAPE_STRIDE, ::_ESCAPE_STRIDE])]
        for axis in (0, 1):  # and the outermost of all, however small the thing there is
            for line in np.flatnonzero(covered.any(1 - axis))[[0, -1]] if covered.any() else ():
                along = covered.take(line, axis).argmax()
                squares.append(np.array([[along, line] if axis else [line, along]]))
        origins, directions = each.camera.rays((np.concatenate(squares)[:, ::-1] + 0.5) * each.square)
        crossings = (box[:, None] - origins) / np.where(np.abs(directions) < 1e-12, 1e-12, directions)
        missed.append(crossings.min(0).max(-1).clip(0) > crossings.max(0).min(-1))
    return float(np.concatenate(missed).sum() / max(sum(map(len, missed)), 1))


def _bounded_hull(views: list[FreeSpace], space: Space, box: np.ndarray, fewest_views: int, slack: float) -> np.ndarray:
    """Coarse to fine, testing only the cells near the surface of the coarser hull."""
    held = np.ones((_SEARCH_GRID,) * 3, bool)
    doubtful = held.copy()
    while True:
        grid, cells = len(held), np.argwhere(doubtful)
        centres, size = space.to_world(_cell_centres(cells, grid)), space.side / grid
        in_box = ((centres > box[0] - size) & (centres < box[1] + size)).all(1)
        in_box[in_box] = carve(views, centres[in_box], _HALF_DIAGONAL * size + slack * space.side, fewest_views)
        held[tuple(cells.T)] = in_box
        if grid == GRID:
            return held
        doubtful = _doubled(held & ~ndimage.binary_erosion(held, iterations=2))
        held = _doubled(held)


def _uncarved_space(dataset: Dataset, cameras: list[Camera], is_cut_out: bool) -> Space:
    space, found = _unbounded_space(dataset, cameras), focus(cameras)
    if is_cut_out and dataset.bounds is not None:
        return Space(space.centre, space.side, False)
    if is_cut_out and found is not None:  # a little more than the frames span
        return Space(found[0], 1.1 * found[1] * max(camera.width / abs(camera.fx) for camera in cameras), False)
    return space


def _unbounded_space(dataset: Dataset, cameras: list[Camera]) -> Space:
    """The inner cube gets most of the detail, so it goes round the best guess at the subject, with a fifth to spare."""
    if dataset.bounds is not None:
        return Space(dataset.bounds.mean(0), float(np.ptp(dataset.bounds, axis=0).max()) * _MARGIN, True)
    if (found := focus(cameras)) is not None and dataset.depth_range is None:
        return Space(found[0], 1.2 * found[1], True)
    if dataset.points is not None and len(dataset.points) >= _FEWEST_POINTS:
        low, high = np.percentile(dataset.points, _CORE_PERCENTILES, axis=0)
        return Space((low + high) / 2, 1.2 * float((high - low).max()) or 1.0, True)
    # Cameras that all face one way get a cube that starts just before the nearest thing.
    positions = np.array([camera.position for camera in cameras])
    ahead = -np.mean([camera.pose[:3, 2] for camera in cameras], 0)  # short, unless they do
    nearest = dataset.depth_range[0] if dataset.depth_range else float(np.ptp(positions, axis=0).max()) or 1.0
    return Space(positions.mean(0) + 2 * nearest * ahead, 2.5 * nearest, True)


def unbounded_hull(maps: list[FreeSpace], space: Space, slack: float = 0.0) -> np.ndarray:
    """What any camera sees, grown by a cell, since only the centres of cells are tested against the frames."""
    grid, views = GRID // 2, spread_views(maps, 2 * _CARVING_VIEWS)
    inside = from_grid(torch.from_numpy(_cell_centres(_all_cells(grid), grid) + 0.5), True).numpy()
    stretch = np.maximum(2 * np.abs(inside).max(1), 1) ** 2  # of a cell, by the contraction
    radii = space.side * (_HALF_DIAGONAL * 2 / grid * stretch + slack)
    centres = space.to_world(inside)
    unseen = np.arange(len(centres))
    for each in views:
        frame_alone = FreeSpace(each.camera, 1, np.zeros((1, 1), np.float32))
        unseen = unseen[~carve([frame_alone], centres[unseen], 0.0, 1)]
    seen = np.ones((grid,) * 3, bool)
    seen.flat[unseen] = False
    held = ndimage.binary_dilation(seen)
    if informative := [each for each in views if each.depths.any()]:
        held[held] = carve(informative, centres[held.ravel()], radii[held.ravel()], 0)
    return _doubled(held)


def _grown(box: np.ndarray, share: float) -> np.ndarray:
    return box + np.ptp(box, axis=0).max() * np.array([[-share], [share]])


def _cell_centres(cells: np.ndarray, grid: int) -> np.ndarray:
    """From -1/2 to 1/2."""
    return (cells + 0.5) / grid - 0.5


def _all_cells(grid: int) -> np.ndarray:
    return np.indices((grid,) * 3).reshape(3, -1).T


def _doubled(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(2, 2).repeat(2, 1).repeat(2, 0)
