"""A field with the occupancy grid and the edits that say where it counts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nerfkiln.fields.field import Field
from nerfkiln.kernels.interface import Kernels


@dataclass(eq=False)
class Volume:
    field: Field
    occupied: Tensor  # (GRID, GRID, GRID) booleans over the grid's cube, indexed x, y, z
    unbounded: bool
    step: float  # between samples when rendering
    kernels: Kernels
    regions: Tensor | None = None  # (regions, 14): a 3x4 matrix from model space into it, is a sphere, keeps
    revision: int = 0  # counts changes to `occupied`

    def survives(self, points: Tensor) -> Tensor:
        """Which (n, 3) points of model space the regions leave."""
        if self.regions is None:
            return torch.ones_like(points[:, 0], dtype=torch.bool)
        matrices, (spheres, keeps) = self.regions[:, :12].view(-1, 3, 4), self.regions[:, 12:].bool().unbind(1)
        squares = (torch.einsum("rij,nj->nri", matrices[..., :3], points) + matrices[..., 3]) ** 2
        inside = torch.where(spheres, squares.sum(-1), squares.amax(-1)) <= 1
        return ((inside & keeps).any(1) | ~keeps.any()) & ~(inside & ~keeps).any(1)
