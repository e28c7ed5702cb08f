"""The surroundings as a few distant lamps, each of which can cast a shadow map.

They are kept as (lamps, LAMP_COLUMNS) floats: the unit direction towards the lamp; the light that it gives a white
matte surface that faces it (3); its share of all directions; and its mean angle from its own direction, in radians.
"""

import heapq

import numpy as np

from nerfkiln.core.geometry import normalised
from nerfkiln.core.validation import numbers
from nerfkiln.datasets.optics import look_up_probe

LAMPS = 48
LAMP_COLUMNS = 8
_DIRECTIONS = 1 << 17  # about as many as a shader's probe has texels
_EVEN_SHARE = 0.25  # of the mean light, added to all. Dark directions need lamps too, to tell how open a point lies
_CUTS = 32  # that are tried across a lamp


def lamps_of(probe: np.ndarray) -> np.ndarray:
    """The lamp with the most variance is cut where that removes the most (Wu 1991). So a sun stays one lamp."""
    heights = 1 - (2 * np.arange(_DIRECTIONS) + 1) / _DIRECTIONS
    turns, rings = np.arange(_DIRECTIONS) * np.pi * (3 - 5**0.5), np.sqrt(1 - heights**2)
    directions = np.stack([rings * np.cos(turns), rings * np.sin(turns), heights], -1)
    light = look_up_probe(probe.astype(np.float32), directions).clip(0)
    power = light.mean(1) + 1e-9
    weights = power + _EVEN_SHARE * power.mean()

    def entry(rows: np.ndarray) -> tuple[float, int, np.ndarray, np.ndarray]:
        """For the heap: less its variance, a tie-breaker, its rows, and their places along its length."""
        offsets = directions[rows] - np.average(directions[rows], 0, weights[rows])
        variances, axes = np.linalg.eigh((offsets.T * weights[rows]) @ offsets)
        return -variances.sum(), rows[0], rows, offsets @ axes[:, -1]

    heap = [entry(np.arange(_DIRECTIONS))]
    while len(heap) < LAMPS:
        _, _, rows, along = heapq.heappop(heap)
        is_beyond = _beyond_best_cut(along, weights[rows])
        for half in (rows[is_beyond], rows[~is_beyond]):
            heapq.heappush(heap, entry(half))

    def lamp(rows: np.ndarray) -> list[float]:
        towards = normalised(power[rows] @ directions[rows])
        cosines = (directions[rows] @ towards).clip(0, 1)
        spread = np.average(np.arccos(cosines), 0, power[rows])
        return [*towards, *(cosines @ light[rows] * 4 / _DIRECTIONS), len(rows) / _DIRECTIONS, spread]

    return np.array([lamp(rows) for _, _, rows, _ in heap], np.float32)


def checked_lamps(lamps: np.ndarray) -> np.ndarray:
    """From a file. Raises ValueError if they are out of range."""
    numbers(lamps, (LAMPS, LAMP_COLUMNS), -1, 1e9, "lamps")
    if lamps[:, 3:].min() < 0 or np.abs(np.linalg.norm(lamps[:, :3], axis=1) - 1).max() > 1e-3:
        raise ValueError("its lamps are out of range")
    return lamps.astype(np.float32)


def _beyond_best_cut(along: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """`along` has a weighted mean of 0. Neither side is empty."""
    bins = ((along - along.min()) / np.ptp(along) * _CUTS).astype(int).clip(0, _CUTS - 1)
    before, moment = (np.bincount(bins, values).cumsum()[:-1] for values in (weights, weights * along))
    return bins > np.argmax(moment**2 / (before * (weights.sum() - before)))
