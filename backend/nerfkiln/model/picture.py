"""What a model renders."""

from dataclasses import dataclass

import numpy as np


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
