"""Carving away the space that the images show to be empty: outside the silhouettes, and in front of true depths."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from nerfkiln.compute.host import large_zeros
from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import farthest_points
from nerfkiln.scene.space import GRID, Space
from nerfkiln.scene.views import TrainingViews

_MAP_SIZE = 256  # at most, along a view's longer side: twice the grid's cells
_FAINTEST_ALPHA = 2  # of 255. Below it a pixel counts as clear
_PIXEL_FILTER = 1.5  # pixels; a surface needs this much haze before it, to have soft edges in other views
_FARTHEST_REACH = 24  # squares of a map. A ball that looks larger is never carved by that view
_REACH_QUANTILE = 7 / 8  # of the balls, that one erosion of a map is wide enough for


@dataclass(frozen=True, eq=False)
class FreeSpace:
    """One view, shrunk: to what depth everything in each square of pixels is known to be empty."""

    camera: Camera
    square: int  # pixels along a side
    depths: np.ndarray  # infinite where the square is clear throughout; 0 where nothing is known


def free_space_maps(views: TrainingViews, threads: int = 1) -> list[FreeSpace]:
    """The maps share one block. Made one by one in threads, their memory would never go back to the system."""
    squares = [math.ceil(max(camera.width, camera.height) / _MAP_SIZE) for camera in views.cameras]
    sizes = [
        math.ceil(camera.width / square) * math.ceil(camera.height / square)
        for camera, square in zip(views.cameras, squares, strict=True)
    ]
    parts = np.split(large_zeros((sum(sizes),)).numpy(), np.cumsum(sizes))

    def shrink(view: int) -> FreeSpace:
        depths = _free_depths(views, view, squares[view])
        parts[view][:] = depths.ravel()
        return FreeSpace(views.cameras[view], squares[view], parts[view].reshape(depths.shape))

    return views.for_each(shrink, threads)


def spread_views(maps: list[FreeSpace], count: int) -> list[FreeSpace]:
    """Each the most unlike those before it, in place and direction, so that the first few carve the most."""
    places = np.array([each.camera.position for each in maps])
    poses = np.hstack([places / (places.std() + 1e-30), [each.camera.pose[:3, 2] for each in maps]])
    return [maps[view] for view in farthest_points(poses, count)]


def carve(maps: list[FreeSpace], centres: np.ndarray, radius: float | np.ndarray, fewest_views: int) -> np.ndarray:
    """Which balls, around (n, 3) world points, may hold something and lie in at least `fewest_views` frames."""
    origin = centres.mean(0) if len(centres) else np.zeros(3)  # single precision is exact enough around it
    points = np.ascontiguousarray((centres - origin).T, np.float32)
    radii = np.broadcast_to(np.float32(radius), len(centres))
    alive, seen = np.arange(len(centres)), np.zeros(len(centres), np.int16)
    for done, free_space in enumerate(maps, 1):
        if not len(alive):
            break
        in_frame, empty = _look(free_space, origin, points, radii)
        seen += in_frame
        kept = np.flatnonzero(~empty & (seen >= fewest_views - (len(maps) - done)))
        if len(kept) < len(alive):
            alive, seen, points, radii = alive[kept], seen[kept], points.take(kept, 1), radii[kept]
    survives = np.zeros(len(centres), bool)
    survives[alive] = True
    return survives


def surface_cells(views: TrainingViews, space: Space, threads: int) -> np.ndarray:
    """(GRID, GRID, GRID): where the true depths, as the cameras measure them, show a surface of a bounded scene."""
    cells = np.zeros((GRID,) * 3, bool)

    def mark(view: int) -> None:
        assert views.depths is not None
        camera, depths = views.cameras[view], views.of_view(views.depths, view)
        stride = math.ceil(max(depths.shape) / GRID)
        rows, columns = (stride * index for index in np.nonzero(depths[::stride, ::stride] > 0))
        points = camera.unproject(np.stack([columns, rows], -1) + 0.5, depths[rows, columns])
        cells[tuple(((space.to_model(points) + 0.5) * GRID).clip(0, GRID - 1).astype(int).T)] = True

    views.for_each(mark, threads)
    return cells


def mended(hull: np.ndarray, surface: np.ndarray) -> np.ndarray:
    """Seen edge on, a sheet or a wire may cover no pixel, and be carved away. This puts back what other views saw."""
    lost = surface & ~hull
    return hull | ndimage.maximum_filter(lost, 3) if lost.any() else hull


def _look(
    free_space: FreeSpace, origin: np.ndarray, points: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each ball's centre is in the frame, and whether the whole ball is known to be empty."""
    camera = free_space.camera
    u, v, depth = camera.project_columns(points, origin)
    in_frame = (depth > 0) & (u >= 0) & (u < camera.width) & (v >= 0) & (v < camera.height)
    if not in_frame.any() or not free_space.depths.any():
        return in_frame, np.zeros_like(in_frame)
    reach = radii * np.float32(max(abs(camera.fx), abs(camera.fy)) / free_space.square)  # in squares of the map
    if camera.projection != "orthographic":
        reach = reach / np.maximum(depth - radii, np.float32(1e-30))
    if camera.projection == "equirectangular":
        reach = reach / np.maximum(np.cos((v - camera.cy) / camera.fy), 1e-3)
    some = np.sort(reach[in_frame][:: len(reach) // 256 + 1])
    widest = math.ceil(min(some[int(len(some) * _REACH_QUANTILE)], _FARTHEST_REACH))
    clear = ndimage.minimum_filter(free_space.depths, 2 * widest + 1, mode="nearest")
    column, row = ((np.where(in_frame, at, 0) * np.float32(1 / free_space.square)).astype(np.int32) for at in (u, v))
    is_in_front = depth + radii < clear.take(row * clear.shape[1] + column, mode="clip")
    return in_frame, in_frame & (reach <= widest) & is_in_front


def _free_depths(views: TrainingViews, view: int, square: int) -> np.ndarray:
    camera, colours = views.cameras[view], views.of_view(views.colours, view)
    # A half float that is not negative orders as its bits do, and numpy compares whole numbers far faster.
    is_linear = colours.dtype == np.float16
    alpha = colours[..., 3].view(np.uint16) if is_linear else colours[..., 3]
    is_clear = alpha < (np.float16(_FAINTEST_ALPHA / 255).view(np.uint16) if is_linear else _FAINTEST_ALPHA)
    if views.depths is None:
        depths = np.where(_least_in_squares(is_clear, square), np.float32(np.inf), np.float32(0))
    else:
        depths = _least_in_squares(np.where(is_clear, np.float32(np.inf), views.of_view(views.depths, view)), square)
        haze = float(_PIXEL_FILTER / abs(camera.fx))
        depths = (depths - haze).clip(0) if camera.projection == "orthographic" else depths * (1 - min(haze, 0.5))
    if views.usable is not None:
        depths[~_least_in_squares(views.of_view(views.usable, view), square)] = 0
    return depths


def _least_in_squares(values: np.ndarray, size: int) -> np.ndarray:
    for _ in range(2):  # down, then across
        padded = np.pad(values, ((0, -len(values) % size), (0, 0)), "edge")
        values = np.ascontiguousarray(padded.reshape(-1, size, padded.shape[1]).min(1).T)
    return values
