"""How the points of a *carried* surface stand at their time. The shader's grid then holds that surface at rest.

Poses are kept as (n, POSE_ROWS, 4) halves. The rows of a point are:

0. the turn from rest to the world, as a unit quaternion (x, y, z, w);
1. the light that a white matte surface gives back there, with the subject's own shadows; then, in training, 1 if the
   point lies in a hole that alpha cuts out;
2. the tint, which is added to the root of the albedo that is learned; then 0;
3. to 6. the `CUES` for the response network, each of the order of 1. The first three are the unit normal in the world.
"""

from typing import NamedTuple

import torch
from torch import Tensor

CUES = 16
NORMAL_ROW = 3
POSE_ROWS = NORMAL_ROW + CUES // 4


class Poses(NamedTuple):
    """Unpacked, as floats."""

    turns: Tensor  # (n, 4)
    matte_light: Tensor  # (n, 3)
    is_hole: Tensor  # (n, 1)
    tints: Tensor  # (n, 4)
    cues: Tensor  # (n, CUES)

    @staticmethod
    def of(poses: Tensor) -> "Poses":
        return Poses(*poses.flatten(1).float().split([4, 3, 1, 4, CUES], 1))

    @property
    def normals(self) -> Tensor:
        return self.cues[:, :3]

    def turned(self, vectors: Tensor) -> Tensor:
        """(n, 3) from rest to the world."""
        axes, cosines = self.turns.split([3, 1], 1)
        return vectors + 2 * torch.linalg.cross(axes, torch.linalg.cross(axes, vectors) + cosines * vectors)
