"""What one mesh does over time: its shapes, at low rank, and the places of its copies. Nothing here imports Blender.

A moment is a frame's number, which may have a fraction.
"""

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

_PRECISION = 5e-5  # of the mesh's own size: a twentieth of a pixel, if it fills a picture of a thousand
_FORGETTING = np.float32(0.9)


class Keyed(NamedTuple):
    """A history at some moments. Where a copy does not show, it is as it last was, or will first be."""

    weights: np.ndarray  # (moments, rank)
    matrices: np.ndarray  # (moments, copies, 3, 4)
    shown: np.ndarray  # (moments, copies)


class History:
    """At each moment the mesh is `points` plus a sum of orthonormal `modes`. A shape that they miss adds one."""

    def __init__(self, points: np.ndarray, triangles: np.ndarray) -> None:
        self.triangles = triangles  # (m, 3), those that are carried
        self.points = points  # (n, 3)
        self.modes = np.empty((0, *points.shape), np.float32)
        self.trails = np.zeros_like(points)  # equal for two vertices if they have always been in one place
        self.copies: dict[Hashable, int] = {}
        self._weights: dict[float, np.ndarray] = {}
        self._places: dict[float, tuple[np.ndarray, np.ndarray]] = {}  # which copies show, and their matrices

    @property
    def moments(self) -> list[float]:
        """Those at which it shows."""
        return sorted(self._weights)

    def add(self, moment: float, points: np.ndarray, copies: Sequence[Hashable], matrices: np.ndarray) -> bool:
        """`matrices` are (copies, 3, 4). Returns False if it already has another shape at this moment."""
        change, modes = (points - self.points).ravel(), self.modes.reshape(len(self.modes), points.size)
        slack = _PRECISION * max(np.ptp(points, axis=0).max(), np.ptp(self.points, axis=0).max())
        columns = np.array([self.copies.setdefault(copy, len(self.copies)) for copy in copies])
        if moment in self._weights:
            earlier = self._places[moment]
            self._places[moment] = np.r_[earlier[0], columns], np.r_[earlier[1], matrices]
            return bool(np.abs(change - self._weights[moment] @ modes).max() <= 2 * slack)
        weights = modes @ change
        missed = change - weights @ modes
        # What rounding left of the modes in `missed` would go into a new one, and more of it into each after that.
        more = modes @ missed
        weights, missed = weights + more, missed - more @ modes
        if np.abs(missed).max() > slack:
            weights = np.append(weights, np.linalg.norm(missed))
            self.modes = np.concatenate([self.modes, missed.reshape(1, -1, 3) / weights[-1]])
        self.trails = _FORGETTING * self.trails + points
        self._weights[moment], self._places[moment] = weights, (columns, matrices)
        return True

    def at(self, moments: Sequence[float]) -> Keyed:
        weights = np.zeros((len(moments), len(self.modes)), np.float32)
        matrices = np.zeros((len(moments), len(self.copies), 3, 4))
        shown = np.zeros(matrices.shape[:2], bool)
        for row, moment in enumerate(moments):
            if moment in self._weights:
                columns, places = self._places[moment]
                weights[row, : len(self._weights[moment])] = self._weights[moment]
                matrices[row, columns], shown[row, columns] = places, True
        held = np.take_along_axis(matrices, _last_true(shown)[..., None, None], 0)
        return Keyed(weights[_last_true(shown.any(1, keepdims=True))[:, 0]], held, shown)


def _last_true(flags: np.ndarray) -> np.ndarray:
    """For each of (rows, columns) flags, the last row up to it that is true in its column, or else the first below."""
    return np.maximum.accumulate(np.where(flags, np.arange(len(flags))[:, None], flags.argmax(0)), 0)
