"""Resampling that keeps the field of view, as `Camera.resized` does."""

import numpy as np
from PIL import Image


def resize(array: np.ndarray, width: int, height: int, nearest: bool = False) -> np.ndarray:
    """Resample (h, w) or (h, w, bands) to another size, keeping its type.

    Bands are filtered apart, so premultiply colour that has alpha. Take `nearest` for depth, whose average across an
    edge lies on no surface; booleans always do.
    """
    old_height, old_width = array.shape[:2]
    if (old_width, old_height) == (width, height):
        return np.ascontiguousarray(array)
    if nearest or array.dtype == bool:
        rows = ((np.arange(height) + 0.5) * old_height / height).astype(int)
        columns = ((np.arange(width) + 0.5) * old_width / width).astype(int)
        return array[rows[:, None], columns]
    if array.ndim == 3:
        return np.stack([resize(array[..., band], width, height) for band in range(array.shape[2])], -1)
    # A box is the exact average for whole factors. For others it would shift pixels by up to half their width.
    whole_factor = old_width % width == 0 and old_height % height == 0
    kernel = Image.Resampling.BOX if whole_factor else Image.Resampling.HAMMING
    if width > old_width:
        kernel = Image.Resampling.BILINEAR
    plane = np.ascontiguousarray(array, np.uint8 if array.dtype == np.uint8 else np.float32)
    resized = np.array(Image.fromarray(plane).resize((width, height), kernel))
    return (resized.round() if array.dtype == np.uint16 else resized).astype(array.dtype, copy=False)
