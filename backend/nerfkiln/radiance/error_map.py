"""Importance sampling: training draws most often the pixels that are most wrong.

Every view is cut into the same number of *blocks*, fewer as the views grow many, so that neither memory nor time grows
with the dataset. Steps keep a running error for each block. Now and then the *draw table* is filled from those errors:
it names each block as often as it should be drawn, so a ray only has to pick a random entry.
"""

import math
from typing import Any

import numpy as np
import torch

from nerfkiln.radiance.recipe import Recipe
from nerfkiln.scene.hull import FreeSpace

STEPS_A_REFILL = 192  # filling the table costs about as much as a step or two
_MOST_BLOCKS = 1 << 18
_SMALLEST_BLOCK = 8  # pixels across
_TABLE_SIZE = 1 << 18
_FIRST_ERROR = 0.01  # mean squared: 20 dB
_CLEAR_SHARE = 0.02  # of the even draws, for a block with nothing in it, whose rays mostly miss the hull

# For photos in the wild.
_JUDGE_FROM = 0.05  # of the budget; before that everything is wrong
_TYPICAL_QUANTILE = 0.6  # of the blocks' errors
_PASSER_BY = 12.0  # times the typical error, at which a block is trusted by half
_SPREAD_LIMIT = 4  # times its own error: the most that a block is blamed for its neighbours'
_LEAST_TRUST = 0.01  # so that a block that was misjudged can recover


class ErrorMap:
    def __init__(self, maps: list[FreeSpace], recipe: Recipe, wild: bool, device: torch.device) -> None:
        longest = max(max(each.camera.width, each.camera.height) for each in maps)
        self.across = max(min(longest // _SMALLEST_BLOCK, math.isqrt(_MOST_BLOCKS // len(maps))), 1)
        self._recipe, self._wild = recipe, wild
        covered = np.stack([_covered_blocks(each, self.across) for each in maps]).ravel()
        even = np.where(covered, np.float32(1), np.float32(recipe.clear_share or _CLEAR_SHARE))
        self._covered, self._even = (torch.from_numpy(each).to(device) for each in (covered, even / even.sum()))
        # (views * across * across,) mean squared
        self.errors = torch.from_numpy(
            np.maximum(covered, np.float32(recipe.clear_share**2)) * np.float32(_FIRST_ERROR)
        ).to(device)
        self.draw_table = torch.zeros(_TABLE_SIZE, dtype=torch.int32, device=device)
        self.view_shares: torch.Tensor | None = None  # (views,) multiply each one's draws, from the next refill on
        # The array library that refills. A card could take many steps in the time of a round trip through numpy, so
        # there torch does it in place. Apple's GPUs lack the double precision.
        self.arrays: Any = torch if device.type == "cuda" else np

    def refill(self, random: np.random.Generator, fraction: float) -> None:
        xp, even = self.arrays, self._as_array(self._even)
        errors = xp.nan_to_num(self._as_array(self.errors), posinf=1)
        if self._wild and fraction > _JUDGE_FROM:
            shares = even * self._trust(errors)
        else:
            wrong = xp.sqrt(errors) + 1e-9
            importance = xp.asarray(self._recipe.importance_share, dtype=xp.float32)
            shares = importance / wrong.sum() * wrong + (1 - importance) * even
        if self.view_shares is not None:
            shares = (shares.reshape(len(self.view_shares), -1) * self._as_array(self.view_shares)[:, None]).ravel()
        # Systematic resampling. An entry's block is the number of blocks that end at or before it.
        ends = shares.cumsum(0, dtype=xp.float64) * (_TABLE_SIZE / shares.sum(dtype=xp.float64)) + random.random()
        ending = xp.bincount(xp.asarray(ends[:-1], dtype=xp.int32), minlength=_TABLE_SIZE)[:_TABLE_SIZE]
        self.draw_table.copy_(torch.as_tensor(ending.cumsum(0, dtype=xp.int32)))

    def _trust(self, errors: Any) -> Any:
        """Near 0 for a block that shows a passer-by, and near 1 for the rest.

        What no other view agrees with stays wrong over whole blocks; fine detail yet to be learned does not. So the
        errors are eroded, which leaves only wide patches, and those are grown to cover their own rims.
        """
        blocks = torch.as_tensor(errors).view(-1, 1, self.across, self.across)
        patches = -torch.max_pool2d(-blocks, 3, 1, 1)
        around = self._as_array(torch.max_pool2d(patches, 5, 1, 2).flatten())
        shown = self._as_array(patches.flatten())[self._as_array(self._covered)]
        typical = max(float(self.arrays.quantile(shown, _TYPICAL_QUANTILE)), 1e-5)
        suspicion = self.arrays.minimum(around, _SPREAD_LIMIT * errors) / (_PASSER_BY * typical)
        return _LEAST_TRUST + 1 / (1 + suspicion**4)

    def _as_array(self, tensor: torch.Tensor) -> Any:
        return tensor if self.arrays is torch else tensor.cpu().numpy()


def _covered_blocks(free_space: FreeSpace, across: int) -> np.ndarray:
    """(across, across): whether each shows anything."""
    covered = ~np.isinf(free_space.depths)
    for _ in range(2):  # down, then across
        starts = np.arange(across) * len(covered) // across
        covered = np.logical_or.reduceat(covered, starts).T
    return covered
