"""The PSNR curve, drawn into an icon, as a panel can show no other picture."""

import math
from collections.abc import Sequence
from typing import Any

import bpy.utils.previews
import numpy as np

_SIDE = 128  # pixels
_MARGIN = 6
_GRID_DECIBELS = 5
_BACKGROUND = np.array([0.11, 0.11, 0.11])
_GRID = np.array([0.2, 0.2, 0.2])
_AREA = np.array([0.5, 0.3, 0.12])
_LINE = np.array([1, 0.62, 0.2])
_AREA_OPACITY = 0.45
_LINE_RADIUS = 1.6  # pixels

Curve = Sequence[tuple[float, float]]


def decibel_range(curve: Curve) -> tuple[int, int]:
    """From one grid line to another."""
    scores = [psnr / _GRID_DECIBELS for _, psnr in curve]
    return _GRID_DECIBELS * math.floor(min(scores)), _GRID_DECIBELS * (math.floor(max(scores)) + 1)


def paint(curve: Curve, end_seconds: float) -> np.ndarray:
    """(side, side, 4) display colours, with rows from the bottom."""
    seconds, scores = np.array(curve).T
    low, high = decibel_range(curve)
    span = _SIDE - 2 * _MARGIN
    start = min(seconds[0], 0)
    columns = _MARGIN + span * (seconds - start) / max(end_seconds - start, seconds[-1] - start, 1e-6)
    x, y = np.arange(_SIDE), np.arange(_SIDE)[:, None]
    heights = np.interp(x, columns, _MARGIN + span * (scores - low) / (high - low))
    drawn = (x >= columns[0] - 1) & (x <= columns[-1] + 1)
    colour = np.tile(_BACKGROUND, (_SIDE, _SIDE, 1))
    colour[np.linspace(_MARGIN, _MARGIN + span, (high - low) // _GRID_DECIBELS + 1).astype(int)] = _GRID
    line = np.clip(_LINE_RADIUS - np.abs(y - heights) / np.hypot(1, np.gradient(heights)), 0, 1)
    for ink, cover in ((_AREA, _AREA_OPACITY * ((y < heights) & (y >= _MARGIN))), (_LINE, line)):
        colour += (ink - colour) * (cover * drawn)[..., None]
    return np.concatenate([colour, np.ones((_SIDE, _SIDE, 1))], -1).astype(np.float32)


class Plot:
    def __init__(self) -> None:
        self._previews: Any = None

    def icon(self, curve: Curve, end_seconds: float) -> int:
        if self._previews is None:
            self._previews = bpy.utils.previews.new()
        key = repr((len(curve), curve[-1], end_seconds))
        if key not in self._previews:
            self._previews.clear()
            preview = self._previews.new(key)
            preview.image_size = (_SIDE, _SIDE)
            preview.image_pixels.foreach_set((paint(curve, end_seconds) * 255).astype(np.uint8).view(np.int32).ravel())
        return self._previews[key].icon_id

    def forget(self) -> None:
        if self._previews is not None:
            bpy.utils.previews.remove(self._previews)
        self._previews = None
