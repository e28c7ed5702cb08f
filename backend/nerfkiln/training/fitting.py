"""Finding the scene: where it is, how large, whether it ends, and which cells of the grid may hold it."""

from dataclasses import dataclass

import numpy as np
import torch

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.kernels.lattice import GRID, from_grid
from nerfkiln.rendering.space import Space
from nerfkiln.training.hull import Clearance, carve, spread_views

_SEARCH_GRID = 32
_MARGIN = 1.02
_HALF_DIAGONAL = 3**0.5 / 2
_LEAST_CLEAR = 0.01  # of all pixels, for the images to count as cut out
_MOST_ESCAPING = 0.01  # of the rays that meet something and miss the box


@dataclass(frozen=True, eq=False)
class Fit:
    space: Space
    candidates: np.ndarray  # (GRID, GRID, GRID) booleans


def fit_scene(dataset: Dataset, maps: list[Clearance], slack: float = 0.0, carving: bool = True) -> Fit:
    """`slack`, in sides, widens the silhouettes for poses that may be wrong. A scene that moves cannot be carved."""
    views = spread_views(maps)
    clear = float(np.mean([np.isinf(each.depths).mean() for each in maps]))
    if clear == 1:
        raise KilnError(f"Every training image in {dataset.path} is fully transparent. Check what the cameras see.")
    if not carving:
        return _uncarved(dataset, [each.camera for each in maps], clear >= _LEAST_CLEAR)
    if clear >= _LEAST_CLEAR:
        # Ask first for what nearly every view has in its frame, then for less, until the box holds all that they show.
        trials = [(3 * len(views) // 4, 0.0), (len(views) // 3, _MOST_ESCAPING), (min(2, len(views)), _MOST_ESCAPING)]
        for fewest_views, most_escaping in trials if dataset.bounds is None else [(0, 1.0)]:
            box = _hull_box(dataset, views, fewest_views, slack)
            if box is not None and (dataset.bounds is not None or _escaping(views, box) <= most_escaping):
                space = Space(box.mean(0), float(np.ptp(box, axis=0).max()) * _MARGIN, False)
                return Fit(space, _bounded_cells(views, space, box, min(fewest_views, len(views) // 3), slack))
    space = _unbounded_space(dataset, [each.camera for each in maps])
    return Fit(space, _unbounded_cells(spread_views(maps, 2 * len(views)), space, slack))


def focus(cameras: list[Camera]) -> tuple[np.ndarray, float] | None:
    """The point that the cameras look at and their median distance from it, if their axes do meet ahead of them."""
    positions, axes = (np.array([camera.pose[:3, column] for camera in cameras]) for column in (3, 2))
    across = np.eye(3) - axes[:, :, None] * axes[:, None, :]
    if np.linalg.eigvalsh(across.mean(0))[0] < 0.01:
        return None
    point = np.linalg.solve(across.sum(0), np.einsum("nij,nj->i", across, positions))
    distance = float(np.median(np.linalg.norm(positions - point, axis=1)))
    return (point, distance) if np.median(((positions - point) * axes).sum(1)) > 0.5 * distance > 0 else None


def _uncarved(dataset: Dataset, cameras: list[Camera], cut_out: bool) -> Fit:
    space, found = _unbounded_space(dataset, cameras), focus(cameras)
    if cut_out and dataset.bounds is not None:
        space = Space(space.centre, space.side, False)
    elif cut_out and found is not None:  # what the frames span
        space = Space(found[0], 1.1 * found[1] * max(camera.width / abs(camera.fx) for camera in cameras), False)
    return Fit(space, np.ones((GRID,) * 3, bool))


def _cell_centres(cells: np.ndarray, grid: int) -> np.ndarray:
    return (cells + 0.5) / grid - 0.5


def _all_cells(grid: int) -> np.ndarray:
    return np.indices((grid,) * 3).reshape(3, -1).T


def _hull_box(dataset: Dataset, views: list[Clearance], fewest_views: int, slack: float) -> np.ndarray | None:
    if dataset.bounds is not None:
        box = dataset.bounds + np.ptp(dataset.bounds, axis=0).max() * np.array([[-0.005], [0.005]])
    elif (found := focus([each.camera for each in views])) is not None:
        lens = views[0].camera
        reach = max(found[1], lens.width / abs(lens.fx)) if lens.projection == "orthographic" else found[1]
        box = found[0] + reach * np.array([[-1], [1]])
    else:
        return None
    for _ in range(8):
        size = np.ptp(box, axis=0)
        centres = box.mean(0) + _cell_centres(_all_cells(_SEARCH_GRID), _SEARCH_GRID) * size
        radius = np.linalg.norm(size) / _SEARCH_GRID / 2 + slack * size.max()
        held = centres[carve(views, centres, radius, fewest_views)]
        if not len(held):
            return dataset.bounds
        box = np.stack([held.min(0) - size / _SEARCH_GRID / 2, held.max(0) + size / _SEARCH_GRID / 2])
        if np.ptp(box, axis=0).max() > 0.75 * size.max():
            break
    return box


def _escaping(views: list[Clearance], box: np.ndarray) -> float:
    box = box + np.ptp(box, axis=0).max() * np.array([[-0.02], [0.02]])
    missed = []
    for each in views:
        covered = ~np.isinf(each.depths)
        squares = [8 * np.argwhere(covered[::8, ::8])]
        for axis in (0, 1):  # and the outermost of all, however small the thing there is
            for line in np.flatnonzero(covered.any(1 - axis))[[0, -1]] if covered.any() else ():
                along = covered.take(line, axis).argmax()
                squares.append(np.array([[along, line] if axis else [line, along]]))
        origins, directions = each.camera.rays((np.concatenate(squares)[:, ::-1] + 0.5) * each.square)
        crossings = (box[:, None] - origins) / np.where(np.abs(directions) < 1e-12, 1e-12, directions)
        missed.append(crossings.min(0).max(-1).clip(0) > crossings.max(0).min(-1))
    return float(np.concatenate(missed).sum() / max(sum(map(len, missed)), 1))


def _bounded_cells(
    views: list[Clearance], space: Space, box: np.ndarray, fewest_views: int, slack: float
) -> np.ndarray:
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
        doubtful = _doubled(held & ~_interior(_interior(held)))
        held = _doubled(held)


def _interior(held: np.ndarray) -> np.ndarray:
    inside = np.pad(held, 1)
    for axis in range(3):
        for neighbour in (slice(2, None), slice(None, -2)):
            held = held & inside[tuple(neighbour if other == axis else slice(1, -1) for other in range(3))]
    return held


def _doubled(cells: np.ndarray) -> np.ndarray:
    return cells.repeat(2, 2).repeat(2, 1).repeat(2, 0)


def _unbounded_space(dataset: Dataset, cameras: list[Camera]) -> Space:
    positions = np.array([camera.position for camera in cameras])
    if dataset.bounds is not None:
        return Space(dataset.bounds.mean(0), float(np.ptp(dataset.bounds, axis=0).max()) * _MARGIN, True)
    if (found := focus(cameras)) is not None and dataset.depth_range is None:
        return Space(found[0], 1.2 * found[1], True)
    if dataset.points is not None and len(dataset.points) >= 32:
        low, high = np.percentile(dataset.points, [15, 85], axis=0)
        return Space((low + high) / 2, float((high - low).max()) * 1.2 or 1.0, True)
    spread = float(np.ptp(positions, axis=0).max()) or 1.0
    ahead = -np.mean([camera.pose[:3, 2] for camera in cameras], 0)  # long only if they all face one way
    nearest = dataset.depth_range[0] if dataset.depth_range else spread
    return Space(positions.mean(0) + 2 * nearest * ahead, 2.5 * nearest, True)


def _unbounded_cells(views: list[Clearance], space: Space, slack: float) -> np.ndarray:
    """What any camera sees, grown by a cell, since only the centres of cells are tested against the frames."""
    grid = GRID // 2
    inside = from_grid(torch.from_numpy(_cell_centres(_all_cells(grid), grid) + 0.5), True).numpy()
    stretch = np.maximum(2 * np.abs(inside).max(1), 1) ** 2
    radii = space.side * (_HALF_DIAGONAL * 2 / grid * stretch + slack)
    centres = space.to_world(inside)
    unseen = np.arange(len(centres))
    for each in views:
        blind = Clearance(each.camera, 1, np.zeros((1, 1), np.float32))
        unseen = unseen[~carve([blind], centres[unseen], 0.0, 1)]
    hidden = np.zeros(grid**3, bool)
    hidden[unseen] = True
    held = ~_interior(np.pad(hidden.reshape((grid,) * 3), 1, constant_values=True))[1:-1, 1:-1, 1:-1]
    informative = [each for each in views if each.depths.any()]
    if informative:
        held[held] = carve(informative, centres[held.ravel()], radii[held.ravel()], 0)
    return _doubled(held)
