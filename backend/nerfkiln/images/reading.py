"""Colour, depth and masks, whatever file holds them."""

from pathlib import Path

import numpy as np

from nerfkiln.core.colour import Encoding, srgb_to_linear
from nerfkiln.datasets.dataset import Frame
from nerfkiln.images.decoding import decode, turn_upright
from nerfkiln.images.resizing import resize

_BLENDER_SKY_DEPTH = 1e9  # Blender writes 1e10 where a ray hits nothing
_BRIGHTEST = 65504.0  # the largest half float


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
    stored = _fit(decode(frame.depth)[..., 0], frame).astype(np.float32)
    known = (stored > 0) & (stored < _BLENDER_SKY_DEPTH)
    return np.where(known, stored, np.float32(0)) * np.float32(frame.depth_scale)


def read_mask(frame: Frame) -> np.ndarray:
    """(h, w) bool at the size of the frame's camera: True for the pixels to use."""
    if frame.mask is None:
        return np.ones((frame.camera.height, frame.camera.width), bool)
    samples = _as_rgba(decode(frame.mask))
    level = samples[..., :3].max(-1)
    # Label images mark with 1. In pictures, what is nearly black is JPEG noise or a soft edge.
    marked = (level > level.max() / 8) & (samples[..., 3] > 0)
    return _fit(marked != frame.mask_marks_ignored, frame)


def _fit(plane: np.ndarray, frame: Frame) -> np.ndarray:
    upright = turn_upright(plane, frame.sidecar_orientation)
    return resize(upright, frame.camera.width, frame.camera.height, nearest=True)


def _as_rgba(samples: np.ndarray) -> np.ndarray:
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
