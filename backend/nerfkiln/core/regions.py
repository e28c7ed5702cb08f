"""Boxes and spheres that keep or erase parts of a model."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

REGION_COLUMNS = 14


@dataclass(frozen=True, eq=False)
class Region:
    """The cube of half-side 1, or the ball of radius 1, placed in the model's world by `matrix` (4, 4)."""

    shape: Literal["box", "sphere"]
    keep: bool
    matrix: np.ndarray

    def to_json(self) -> dict[str, Any]:
        return {"shape": self.shape, "keep": self.keep, "matrix": self.matrix.tolist()}

    @staticmethod
    def from_json(fields: dict[str, Any]) -> "Region":
        return Region(fields["shape"], bool(fields["keep"]), np.array(fields["matrix"], float))


def region_table(regions: Sequence[Region], to_world: np.ndarray) -> np.ndarray:
    """(regions, REGION_COLUMNS) for kernels: a 3 x 4 matrix into the region, whether it is a sphere, whether it keeps.

    `to_world` (4, 4) takes the points that will be tested to the model's world.
    """
    rows = [[*(np.linalg.inv(each.matrix) @ to_world)[:3].flat, each.shape == "sphere", each.keep] for each in regions]
    return np.array(rows).reshape(-1, REGION_COLUMNS)


def survives_table(points: Any, table: Any) -> Any:
    """Which (n, 3) points lie in some keeping region, if there are any, and in no erasing one. numpy or torch."""
    axes = table[:, :12].reshape(-1, 4)
    squares = ((points @ axes[:, :3].T + axes[:, 3]) ** 2).reshape(len(points), len(table), 3)
    is_sphere, keeps = table[:, 12] > 0, table[:, 13] > 0
    inside = (is_sphere & (squares.sum(-1) <= 1)) | (~is_sphere & (squares <= 1).all(-1))
    return ((inside & keeps).any(1) | ~keeps.any()) & ~(inside & ~keeps).any(1)


def survives(points: np.ndarray, regions: Sequence[Region]) -> np.ndarray:
    """Which (n, 3) points of the model's world the regions leave."""
    return survives_table(points, region_table(regions, np.eye(4)))
