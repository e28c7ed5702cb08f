"""Between the scene's world and model space, where the inner cube runs from -1/2 to 1/2."""

from dataclasses import dataclass

import numpy as np

_NEAREST_UNBOUNDED = 0.02  # sides; nothing can be learned about the space that touches a lens


@dataclass(frozen=True, eq=False)
class Space:
    centre: np.ndarray  # (3,) float64, so that a scene far from the origin loses nothing
    side: float  # of the inner cube, in scene units
    unbounded: bool

    @property
    def near(self) -> float:
        return _NEAREST_UNBOUNDED if self.unbounded else 0.0

    def to_model(self, points: np.ndarray) -> np.ndarray:
        return (points - self.centre) / self.side

    def to_world(self, points: np.ndarray) -> np.ndarray:
        return np.asarray(points, np.float64) * self.side + self.centre
