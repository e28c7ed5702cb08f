"""Carving away the space that the images show to be empty: outside the silhouettes, and in front of true depths."""

import math
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import torch

from nerfkiln.compute.memory import large_zeros
from nerfkiln.core.cameras import Camera
from nerfkiln.training.pixels import Pixels

_MAP_SIZE = 256  # at most, along a view's longer side
_MOST_VIEWS = 48
_PIXEL_FILTER = 1.5  # pixels; a surface needs this much haze before it, to have soft edges in other views
_FARTHEST_REACH = 24  # squares of a map


@dataclass(frozen=True, eq=False)
class Clearance:
    """One view, shrunk: how far everything in each square of pixels is known to be empty."""

    camera: Camera
    square: int
    depths: np.ndarray  # infinite where it is clear throughout; 0 where nothing is known


def clearances(pixels: Pixels, threads: int = 1) -> list[Clearance]:
    """The maps share one block. Made one by one in threads, their memory would never go back to the system."""
    squares = [math.ceil(max(camera.width, camera.height) / _MAP_SIZE) for camera in pixels.cameras]
    sizes = [
        -(-each.width // side) * -(-each.height // side) for each, side in zip(pixels.cameras, squares, strict=True)
    ]
    parts = np.split(large_zeros((sum(sizes),)).numpy(), np.cumsum(sizes))

    def shrink(view: int) -> Clearance:
        depths = _clear_depths(pixels, view, squares[view])
        parts[view][:] = depths.ravel()
        return Clearance(pixels.cameras[view], squares[view], parts[view].reshape(depths.shape))

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(shrink, range(len(squares))))


def spread_views(maps: list[Clearance], count: int = _MOST_VIEWS) -> list[Clearance]:
    """Each the farthest from those before it, so that the first few carve the most."""
    places = np.array([each.camera.position for each in maps])
    places = np.hstack([places / (places.std() + 1e-30), [each.camera.pose[:3, 2] for each in maps]])
    chosen, distances = [], np.full(len(maps), np.inf)
    for _ in range(min(count, len(maps))):
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(places - places[chosen[-1]], axis=1))
        distances[chosen[-1]] = -1
    return [maps[view] for view in chosen]


def carve(maps: list[Clearance], centres: np.ndarray, radius: float | np.ndarray, fewest_views: int) -> np.ndarray:
    """Which balls, around (n, 3) world points, may hold something and lie in at least `fewest_views` frames."""
    origin = centres.mean(0) if len(centres) else np.zeros(3)
    points = np.ascontiguousarray((centres - origin).T, np.float32)
    radii = np.broadcast_to(np.float32(radius), len(centres))
    alive, seen = np.arange(len(centres)), np.zeros(len(centres), np.int16)
    for done, clearance in enumerate(maps, 1):
        if not len(alive):
            break
        in_frame, empty = _look(clearance, origin, points, radii)
        seen += in_frame
        kept = np.flatnonzero(~empty & (seen >= fewest_views - (len(maps) - done)))
        if len(kept) < len(alive):
            alive, seen, points, radii = alive[kept], seen[kept], points.take(kept, 1), radii[kept]
    survives = np.zeros(len(centres), bool)
    survives[alive] = True
    return survives


def _look(
    clearance: Clearance, origin: np.ndarray, points: np.ndarray, radii: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Whether each ball's centre is in the frame, and whether the whole ball is known to be empty."""
    camera = clearance.camera
    u, v, depth = _project(camera, origin, points)
    in_frame = (depth > 0) & (u >= 0) & (u < camera.width) & (v >= 0) & (v < camera.height)
    if not in_frame.any() or not clearance.depths.any():
        return in_frame, np.zeros_like(in_frame)
    reach = radii * np.float32(max(abs(camera.fx), abs(camera.fy)) / clearance.square)
    if camera.projection != "orthographic":
        reach = reach / np.maximum(depth - radii, np.float32(1e-30))
    if camera.projection == "equirectangular":
        reach = reach / np.maximum(np.cos((v - camera.cy) / camera.fy), 1e-3)
    typical = reach[in_frame][:: len(reach) // 256 + 1]
    widest = math.ceil(min(np.sort(typical)[len(typical) * 7 // 8], _FARTHEST_REACH))
    clear = _erode(clearance.depths, widest)
    column, row = (
        (np.where(in_frame, value, 0) * np.float32(1 / clearance.square)).astype(np.int32) for value in (u, v)
    )
    return in_frame, in_frame & (reach <= widest) & (
        depth + radii < clear.take(row * clear.shape[1] + column, mode="clip")
    )


def _project(camera: Camera, origin: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Camera.project` for (3, n) offsets from `origin`; several times faster for a pinhole."""
    if camera.projection != "perspective" or any(vars(camera.distortion).values()):
        pixels, depth = camera.project(points.T + origin)
        return pixels[:, 0], pixels[:, 1], depth
    matrix = np.array([[camera.fx, 0, -camera.cx], [0, -camera.fy, -camera.cy], [0, 0, -1]]) @ camera.pose[:3, :3].T
    rows = np.column_stack([matrix, matrix @ (origin - camera.position)]).astype(np.float32)
    u, v, depth = (a * points[0] + b * points[1] + c * points[2] + d for a, b, c, d in rows)
    safe = np.maximum(depth, np.float32(1e-20))
    with np.errstate(over="ignore"):
        return u / safe, v / safe, depth


def _clear_depths(pixels: Pixels, view: int, square: int) -> np.ndarray:
    camera = pixels.cameras[view]
    colours = pixels.of_view(pixels.colours, view)
    # Alpha is a pixel's most significant part, so the largest whole pixel has the largest alpha.
    linear = pixels.colours.dtype == torch.float16
    whole: np.ndarray = colours.view(np.uint64 if linear else np.uint32)[..., 0]
    faintest = int(np.float16(2 / 255).view(np.uint16)) << 48 if linear else 2 << 24
    if pixels.depths is None:
        depths = np.where(_pool(whole, square, np.maximum) < faintest, np.float32(np.inf), np.float32(0))
    else:
        depths = _pool(
            np.where(whole < faintest, np.float32(np.inf), pixels.of_view(pixels.depths, view)), square, np.minimum
        )
        blur = float(_PIXEL_FILTER / abs(camera.fx))
        depths = (depths - blur).clip(0) if camera.projection == "orthographic" else depths * (1 - min(blur, 0.5))
    if pixels.usable is not None:
        depths[~_pool(pixels.of_view(pixels.usable, view), square, np.minimum)] = 0
    return depths


def _pool(values: np.ndarray, size: int, combine: np.ufunc) -> np.ndarray:
    for _ in range(2):
        pooled = values[::size].copy()
        for offset in range(1, size):
            part = values[offset::size]
            combine(pooled[: len(part)], part, out=pooled[: len(part)])
        values = np.ascontiguousarray(pooled.T)
    return values


def _erode(values: np.ndarray, reach: int) -> np.ndarray:
    """The least value within `reach` squares."""
    values = values.copy()
    for flipped in (values, values.T):
        covered = 0
        while covered < reach:
            shift = min(covered + 1, reach - covered)
            before = flipped.copy("K")
            np.minimum(flipped[shift:], before[:-shift], out=flipped[shift:])
            np.minimum(flipped[:-shift], before[shift:], out=flipped[:-shift])
            covered += shift
    return values
