"""What a model renders."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nerfkiln.core.cameras import Camera

_EDGE_CONTRAST = 0.15  # of alpha, between neighbours
EDGE_RAYS = np.array([[1, 3], [3, -1], [-1, -3], [-3, 1]]) / 8  # pixels from the centre: a rotated grid


@dataclass(frozen=True)
class Picture:
    """Depths are in scene units, measured as the camera measures them, and 0 where there is nothing."""

    rgba: np.ndarray  # (..., 4) premultiplied, in the model's own colours (see `Encoding`)
    depth: np.ndarray  # (...) the mean, by weight
    surface: np.ndarray  # (...) where opacity passes one half
    normals: np.ndarray | None = None  # (..., 3) unit, in the world's frame


def shrunk(picture: Picture, factor: int) -> Picture:
    """Average squares of pixels. The surface is their median, so that it never floats between two objects."""

    def squares(values: np.ndarray) -> np.ndarray:
        return np.stack([values[y::factor, x::factor] for y, x in np.ndindex(factor, factor)])

    rgba = squares(picture.rgba)
    depth = (squares(picture.depth) * rgba[..., 3]).sum(0) / np.maximum(rgba[..., 3].sum(0), 1e-12)
    surfaces = squares(picture.surface)
    surface = np.sort(np.where(surfaces > 0, surfaces, np.inf), 0)[factor * factor // 2]
    normals = None
    if picture.normals is not None:
        normals = (squares(picture.normals) * rgba[..., 3:]).sum(0)
        normals /= np.maximum(np.linalg.norm(normals, axis=-1, keepdims=True), 1e-20)
    return Picture(rgba.mean(0), depth, np.where(np.isfinite(surface), surface, 0), normals)


def smooth_silhouette(
    picture: Picture, camera: Camera, render_rays: Callable[[np.ndarray, np.ndarray], Picture]
) -> None:
    """In place. A hard surface ends more abruptly than a pixel does, so one ray would leave its outline jagged.

    Where the picture has normals already, it shows a mirror or glass, in which every sharp edge is such an outline.
    """
    on_edge = is_steep(picture.rgba[..., 3])
    if picture.normals is not None:
        is_traced = picture.normals.any(-1)
        on_edge |= is_steep(is_traced * np.float32(1)) | is_traced & is_steep(
            np.log(picture.rgba[..., :3].sum(-1) + 0.1)
        )
    rows, columns = np.divmod(np.flatnonzero(on_edge), camera.width)
    if not len(rows):
        return
    pixels = np.stack([columns, rows], -1)[:, None] + 0.5 + EDGE_RAYS
    origins, directions = camera.rays(pixels.reshape(-1, 2))
    found = render_rays(origins, directions)
    depths = found.depth * (directions @ -camera.pose[:3, 2] if camera.has_z_depth else 1)
    rgba, depths = found.rgba.reshape(len(rows), -1, 4), depths.reshape(len(rows), -1)
    picture.rgba[rows, columns] = rgba.mean(1)
    picture.depth[rows, columns] = (depths * rgba[..., 3]).sum(1) / np.maximum(rgba[..., 3].sum(1), 1e-12)


def is_steep(values: np.ndarray) -> np.ndarray:
    """Which of (height, width) pixels differ much from a neighbour."""
    values, found = np.ascontiguousarray(values), np.zeros(values.shape, bool)
    for turned, flags in ((values, found), (values.T, found.T)):
        steep = np.abs(turned[1:] - turned[:-1]) > _EDGE_CONTRAST
        flags[1:] |= steep
        flags[:-1] |= steep
    return found
