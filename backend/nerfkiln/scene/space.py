"""The three frames of a model.

- Its *world* is the scene as it was captured, in the scene's own coordinates and units.
- *Model space* is the world moved and scaled so that the *inner cube*, which holds the subject, runs from -1/2 to 1/2.
  Lengths there are in *sides* of that cube.
- The *grid* runs from 0 to 1. A bounded scene's grid is the inner cube. An unbounded scene contracts all of space into
  its grid (as in Mip-NeRF 360, Barron et al. 2022), and the inner cube takes the middle half of each side.
"""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

GRID = 128  # cells along a side of the grid, for the visual hull and the occupancy
_NEAREST_UNBOUNDED = 0.02  # sides; nothing can be learned about the space that touches a lens


@dataclass(frozen=True, eq=False)
class Space:
    centre: np.ndarray  # (3,) float64, so that a scene far from the origin loses nothing
    side: float  # of the inner cube, in scene units
    unbounded: bool

    @property
    def near(self) -> float:
        """In sides: no ray starts closer to its origin."""
        return _NEAREST_UNBOUNDED if self.unbounded else 0.0

    @property
    def matrix(self) -> np.ndarray:
        """(4, 4) from model space to the world."""
        return np.vstack([np.column_stack([self.side * np.eye(3), self.centre]), [0, 0, 0, 1]])

    def to_model(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / self.side

    def to_world(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points, np.float64) * self.side + self.centre


def remoteness(points: Tensor) -> Tensor:
    """(..., 1) for (..., 3) points of model space: 1 in the inner cube; outside, how many times farther than it."""
    return (2 * points.abs().amax(-1, keepdim=True)).clamp(min=1)


def to_grid(points: Tensor, unbounded: bool) -> Tensor:
    """(..., 3) points of model space in the grid."""
    if not unbounded:
        return points + 0.5
    remote = remoteness(points)
    return points * ((1 - 0.5 / remote) / remote) + 0.5


def from_grid(points: Tensor, unbounded: bool) -> Tensor:
    centred = points - 0.5
    if not unbounded:
        return centred
    remote = 0.5 / (1 - 2 * centred.abs().amax(-1, keepdim=True)).clamp(1e-4, 0.5)
    return centred * (remote / (1 - 0.5 / remote))
