"""Which photos are worth matching in full.

Matching every pair takes most of the time on a CPU, and grows with the square. A few hundred of the largest features
already show which photos overlap, and they close loops without a vocabulary tree to download.
"""

import numpy as np

from nerfkiln.poses.photos import Report

PREVIEW_FEATURES = 256

_NEXT_IN_ORDER = 3
_MOST_ALIKE = 10
_RATIO = 0.8


def choose_pairs(descriptors: list[np.ndarray], report: Report) -> list[tuple[int, int]]:
    """Sorted index pairs, from each photo's (at most PREVIEW_FEATURES, 128) descriptors."""
    count = len(descriptors)
    unit = np.zeros((count, PREVIEW_FEATURES, 128), np.float32)
    for row, found in zip(unit, descriptors, strict=True):
        row[: len(found)] = found
    unit /= np.maximum(np.linalg.norm(unit, axis=-1, keepdims=True), 1)
    votes = np.zeros((count, count))
    for first in range(count):
        report(1 - (1 - first / count) ** 2)
        for second in range(first + 1, count):
            votes[first, second] = votes[second, first] = _count_matches(unit[first], unit[second])
    pairs = set()
    for first in range(count):
        others = [other for other in np.argsort(-votes[first], kind="stable").tolist() if other != first]
        for second in [*others[:_MOST_ALIKE], *range(first + 1, min(first + 1 + _NEXT_IN_ORDER, count))]:
            pairs.add((min(first, second), max(first, second)))
    return sorted(pairs)


def _count_matches(first: np.ndarray, second: np.ndarray) -> int:
    """Lowe's ratio test. Between unit vectors, the squared distance is 2 - 2 cos."""
    cosines = first @ second.T
    rows, nearest = np.arange(len(first)), cosines.argmax(1)
    best = cosines[rows, nearest]
    cosines[rows, nearest] = 0
    return len(np.unique(nearest[1 - best < _RATIO**2 * (1 - cosines.max(1))]))
