"""Importance sampling: training draws most often the pixels that are most wrong.

Every view is cut into the same number of *blocks*, fewer as the views grow many, so that neither memory nor time grows
with the dataset. Steps keep a running error for each block. Now and then the *draw table* is filled from those errors:
it names each block as often as it should be drawn, so a ray only has to pick a random entry.
"""

import math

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
_TYPICAL_PERCENTILE = 60  # of the blocks' errors
_PASSER_BY = 12.0  # times the typical error, at which a block is trusted by half
_SPREAD_LIMIT = 4  # times its own error: the most that a block is blamed for its neighbours'
_LEAST_TRUST = 0.01  # so that a block that was misjudged can recover


class ErrorMap:
    def __init__(self, maps: list[FreeSpace], recipe: Recipe, wild: bool, device: torch.device) -> None:
        longest = max(max(each.camera.width, each.camera.height) for each in maps)
        self.across = max(min(longest // _SMALLEST_BLOCK, math.isqrt(_MOST_BLOCKS // len(maps))), 1)
        self._recipe, self._wild = recipe, wild
        self._covered = np.stack([_covered_blocks(each, self.across) for each in maps]).ravel()
        self._even = np.where(self._covered, np.float32(1), np.float32(_CLEAR_SHARE))
        self._even /= self._even.sum()
        # (views * across * across,) mean squared
        self.errors = torch.from_numpy(self._covered * np.float32(_FIRST_ERROR)).to(device)
        self.draw_table = torch.zeros(_TABLE_SIZE, dtype=torch.int32, device=device)

    def refill(self, random: np.random.Generator, fraction: float) -> None:
        errors = np.nan_to_num(self.errors.cpu().numpy(), posinf=1)
        if self._wild and fraction > _JUDGE_FROM:
            shares = self._even * self._trust(errors)
        else:
            wrong, importance = np.sqrt(errors) + np.float32(1e-9), np.float32(self._recipe.importance_share)
            shares = importance / wrong.sum() * wrong + (1 - importance) * self._even
        # Systematic resampling. An entry's block is the number of blocks that end at or before it.
        ends = np.cumsum(shares, dtype=np.float64) * (_TABLE_SIZE / shares.sum(dtype=np.float64)) + random.random()
        table = np.bincount(ends[:-1].astype(np.int32), minlength=_TABLE_SIZE)[:_TABLE_SIZE].cumsum(dtype=np.int32)
        self.draw_table.copy_(torch.from_numpy(table))

    def _trust(self, errors: np.ndarray) -> np.ndarray:
        """Near 0 for a block that shows a passer-by, and near 1 for the rest.

        What no other view agrees with stays wrong over whole blocks; fine detail yet to be learned does not. So the
        errors are eroded, which leaves only wide patches, and those are grown to cover their own rims.
        """
        blocks = torch.from_numpy(errors).view(-1, 1, self.across, self.across)
        patches = -torch.max_pool2d(-blocks, 3, 1, 1)
        around = torch.max_pool2d(patches, 5, 1, 2).numpy().ravel()
        typical = max(float(np.percentile(patches.numpy().ravel()[self._covered], _TYPICAL_PERCENTILE)), 1e-5)
        suspicion = np.minimum(around, _SPREAD_LIMIT * errors) / (_PASSER_BY * typical)
        return _LEAST_TRUST + 1 / (1 + suspicion**4)


def _covered_blocks(free_space: FreeSpace, across: int) -> np.ndarray:
    """(across, across): whether each shows anything."""
    covered = ~np.isinf(free_space.depths)
    for _ in range(2):  # down, then across
        starts = np.arange(across) * len(covered) // across
        covered = np.logical_or.reduceat(covered, starts).T
    return covered
