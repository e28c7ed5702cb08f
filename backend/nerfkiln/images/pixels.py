"""Colour, depth and masks, whatever file holds them, and at any size."""

from pathlib import Path

import numpy as np
from PIL import Image

from nerfkiln.core.colour import Encoding, srgb_to_linear
from nerfkiln.datasets.dataset import Frame
from nerfkiln.images.files import decode, turn_upright

_BLENDER_SKY_DEPTH = 1e9  # Blender writes 1e10 where a ray hits nothing
_BRIGHTEST = 65504.0  # the largest half float
# A mask is black up to this share of its brightest value: JPEG noise and soft edges lie below it. It is a share, since
# label images mark with 1.
_MASK_BLACK = 1 / 8


def read_rgba8(path: Path) -> np.ndarray:
    """(h, w, 4) uint8 display values with straight alpha."""
    samples = _as_rgba(decode(Path(path)))
    return samples if samples.dtype == np.uint8 else (_as_display(samples) * 255 + 0.5).astype(np.uint8)


def read_rgba(path: Path) -> np.ndarray:
    """(h, w, 4) float32 display values in 0-1 with straight alpha. An EXR goes through the sRGB curve."""
    return _as_display(_as_rgba(decode(Path(path))))


def read_linear(path: Path) -> np.ndarray:
    """(h, w, 4) float32 premultiplied linear light. A PNG or JPEG is taken as sRGB."""
    samples = _as_rgba(decode(Path(path)))
    if samples.dtype == np.float32:
        return samples
    rgba = _as_display(samples)
    rgba[..., :3] = srgb_to_linear(rgba[..., :3]) * rgba[..., 3:]
    return rgba


def read_depth(frame: Frame) -> np.ndarray:
    """(h, w) float32 depth in scene units at the size of the frame's camera; zero where unknown."""
    if frame.depth is None:
        return np.zeros((frame.camera.height, frame.camera.width), np.float32)
    stored = _onto_image(decode(frame.depth)[..., 0], frame).astype(np.float32)
    known = (stored > 0) & (stored < _BLENDER_SKY_DEPTH)
    return np.where(known, stored, np.float32(0)) * np.float32(frame.depth_scale)


def read_mask(frame: Frame) -> np.ndarray:
    """(h, w) bool at the size of the frame's camera: True for the pixels to use."""
    if frame.mask is None:
        return np.ones((frame.camera.height, frame.camera.width), bool)
    samples = _as_rgba(decode(frame.mask))
    level = samples[..., :3].max(-1)
    marked = (level > _MASK_BLACK * level.max()) & (samples[..., 3] > 0)
    return _onto_image(marked != frame.mask_marks_ignored, frame)


def resize(array: np.ndarray, width: int, height: int, nearest: bool = False) -> np.ndarray:
    """Resample (h, w) or (h, w, bands), keeping its type, and the field of view as `Camera.resized` does.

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


def _onto_image(plane: np.ndarray, frame: Frame) -> np.ndarray:
    upright = turn_upright(plane, frame.sidecar_orientation)
    return resize(upright, frame.camera.width, frame.camera.height, nearest=True)


def _as_rgba(samples: np.ndarray) -> np.ndarray:
    """Four bands of the same type, all finite."""
    bands = samples.shape[-1]
    is_float = samples.dtype == np.float32
    if is_float and not np.isfinite(samples).all():
        samples = np.nan_to_num(samples, nan=0, posinf=_BRIGHTEST, neginf=0)
    if bands == 4:
        return np.ascontiguousarray(samples)
    rgba = np.empty((*samples.shape[:2], 4), samples.dtype)
    for band in range(3):
        rgba[..., band] = samples[..., band if bands == 3 else 0]
    rgba[..., 3] = samples[..., 1] if bands == 2 else 1 if is_float else np.iinfo(samples.dtype).max
    return rgba


def _as_display(rgba: np.ndarray) -> np.ndarray:
    if rgba.dtype == np.float32:
        return Encoding(linear=True).to_display(rgba).astype(np.float32, copy=False)
    return rgba.astype(np.float32) / np.float32(np.iinfo(rgba.dtype).max)
