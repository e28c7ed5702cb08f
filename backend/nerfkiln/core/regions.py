"""Boxes and spheres that keep or erase parts of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np


@dataclass(frozen=True, eq=False)
class Region:
    """The cube of half-side 1, or the ball of radius 1, placed in the model's world by `matrix` (4, 4)."""

    shape: Literal["box", "sphere"]
    keep: bool
    matrix: np.ndarray

    def contains(self, points: np.ndarray) -> np.ndarray:
        inverse = np.linalg.inv(self.matrix)
        local = points @ inverse[:3, :3].T + inverse[:3, 3]
        return np.linalg.norm(local, np.inf if self.shape == "box" else 2, axis=-1) <= 1

    def to_json(self) -> dict[str, Any]:
        return {"shape": self.shape, "keep": self.keep, "matrix": self.matrix.tolist()}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Region":
        return Region(fields["shape"], bool(fields["keep"]), np.array(fields["matrix"], float))


def survives(points: np.ndarray, regions: Sequence[Region]) -> np.ndarray:
    """Which (..., 3) points lie in some keeping region, if there are any, and in no erasing one."""
    kept = np.full(points.shape[:-1], not any(region.keep for region in regions))
    erased = np.zeros_like(kept)
    for region in regions:
        target = kept if region.keep else erased
        target |= region.contains(points)
    return kept & ~erased
