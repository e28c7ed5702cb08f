"""Which pixels training draws: most often those that are most wrong.

Every view is cut into the same number of blocks, fewer as the views grow many, so that neither memory nor time grows
with the dataset. A ray takes a random *ticket*, which names a block; a block holds tickets in proportion to its due.
"""

import math

import numpy as np
import torch

from nerfkiln.model.recipe import Recipe
from nerfkiln.training.hull import Clearance

_MOST_BLOCKS = 1 << 18
_SMALLEST_BLOCK = 8  # pixels across
_TICKETS = 1 << 18
_FIRST_ERROR = 0.01
_CLEAR_DUE = 0.02  # of a block with nothing in it, whose rays mostly miss the hull
_PASSER_BY = 12.0  # times the median error


class Attention:
    def __init__(self, maps: list[Clearance], recipe: Recipe, wild: bool, device: torch.device) -> None:
        longest = max(max(each.camera.width, each.camera.height) for each in maps)
        self.across = max(min(longest // _SMALLEST_BLOCK, math.isqrt(_MOST_BLOCKS // len(maps))), 1)
        self._recipe, self._wild = recipe, wild
        self._covered = np.stack([_covered_blocks(each, self.across) for each in maps]).ravel()
        self._even = np.where(self._covered, np.float32(1), np.float32(_CLEAR_DUE))
        self._even /= self._even.sum()
        self.errors = torch.from_numpy(self._covered * np.float32(_FIRST_ERROR)).to(device)  # mean squared, a block
        self.tickets = torch.zeros(_TICKETS, dtype=torch.int32, device=device)

    def deal(self, random: np.random.Generator, fraction: float) -> None:
        errors = np.nan_to_num(self.errors.cpu().numpy(), posinf=1)
        wrong = np.sqrt(errors) + np.float32(1e-9)
        share = np.float32(self._recipe.attention)
        due = share / wrong.sum() * wrong + (1 - share) * self._even
        if self._wild and fraction > 0.05:
            due = self._even * self._trust(errors)
        ends = (np.cumsum(due, dtype=np.float64) * (_TICKETS / due.sum(dtype=np.float64)) + random.random()).astype(
            np.int32
        )
        # A ticket's block is the number of blocks that end at or before it.
        tickets = np.bincount(ends[:-1], minlength=_TICKETS)[:_TICKETS].cumsum(dtype=np.int32)
        self.tickets.copy_(torch.from_numpy(tickets))

    def _trust(self, errors: np.ndarray) -> np.ndarray:
        """What no other view agrees with stays wrong over whole blocks; fine detail yet to be learned does not."""
        blocks = torch.from_numpy(errors).view(-1, 1, self.across, self.across)
        lasting = -torch.max_pool2d(-blocks, 3, 1, 1)
        around = torch.max_pool2d(lasting, 5, 1, 2).numpy().ravel()
        bar = _PASSER_BY * max(float(np.percentile(lasting.numpy().ravel()[self._covered], 60)), 1e-5)
        return 0.01 + 1 / (1 + (np.minimum(around, 4 * errors) / bar) ** 4)


def _covered_blocks(clearance: Clearance, across: int) -> np.ndarray:
    covered = ~np.isinf(clearance.depths)
    for _ in range(2):
        starts = np.arange(across) * len(covered) // across
        covered = np.logical_or.reduceat(covered, starts).T
    return covered
