"""Small dense grids over the inner cube. Their outermost nodes lie on its faces, and they are indexed x, y, z."""

import numpy as np
import torch
from torch import Tensor

_LARGEST_SIDE = 256


def look_up(grid: Tensor, points: Tensor) -> Tensor:
    """(n, channels), trilinearly, in a (channels, side, side, side) grid at (n, 3) points of model space."""
    places = (2 * points.flip(-1)).clamp(-1, 1)
    return torch.nn.functional.grid_sample(grid[None], places[None, None, None], align_corners=True)[0, :, 0, 0].T


def nearest_nodes(points: np.ndarray, side: int) -> np.ndarray:
    """(n,) flat indices, for (n, 3) points of model space."""
    return ((points + 0.5) * (side - 1) + 0.5).clip(0, side - 1).astype(np.int64) @ [side * side, side, 1]


def gathered(points: np.ndarray, values: np.ndarray, side: int) -> np.ndarray:
    """(side, side, side) sums of (n,) values, each at the node that is nearest to its point."""
    return np.bincount(nearest_nodes(points, side), values, side**3).reshape(side, side, side).astype(np.float32)


def checked(grid: Tensor, kind: torch.dtype, name: str) -> Tensor:
    """`grid` comes from a file, so it may be anything. Raises ValueError unless it is a cube of that kind."""
    if grid.dtype != kind or grid.ndim != 3 or len(set(grid.shape)) != 1 or not 2 <= len(grid) <= _LARGEST_SIDE:
        raise ValueError(f"its {name} is not a small cube of {kind}")
    return grid
