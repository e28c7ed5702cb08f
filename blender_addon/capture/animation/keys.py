"""Adds keys between frames, where the spline through the frames would miss the true motion, as that of a fast wheel."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from nerfkiln.datasets.motion import MOST_KEYS, MOST_VALUES, POSE_WIDTH, blend_keys, join_poses, split_poses

from ..scene.shapes import extremes
from .history import History
from .recording import Recording

# Where an interval is tried, and split. At its middle the errors of the spline's two slopes cancel, and a wheel that
# turns twice within it seems to stand still. Here about half of the worst error shows.
_SPLIT = 13 / 32
_SLACK = 0.2  # pixels
# Rigid parts may spin at any speed. A deforming one that still misses after a few rounds jumps, which no key mends.
_ROUNDS, _DEFORMING_ROUNDS = 7, 4
_MOST_READ = 150_000_000  # triangles, over all moments between frames: a few minutes of evaluating a heavy subject
_TURN_ERROR = 1 / 64  # radians, for the cube of the angle from one key to the next
_WATCHED = 512  # vertices of a deforming mesh


def choose_keys(
    recording: Recording, frames: range, pixel: float, record: Callable[[list[float]], None]
) -> list[float]:
    """`record` adds moments to the recording, which already has the frames."""

    def watched(rounds: int) -> list[History]:
        return [each for each in recording.histories if rounds < _DEFORMING_ROUNDS or not len(each.modes)]

    keys = list(map(float, frames))
    doubtful = list(pairwise(keys))
    read = 0
    for done in range(_ROUNDS):
        read += len(doubtful) * sum(len(each.triangles) for each in recording.histories)
        if not (doubtful and watched(done)) or read > _MOST_READ:
            break
        trials = [before + _SPLIT * (after - before) for before, after in doubtful]
        record(trials)
        misses = np.max([np.zeros(len(trials)), *(_misses(each, keys, trials) for each in watched(done))], 0)
        copies = sum(len(each.copies) for each in recording.histories)
        room = min(MOST_KEYS, MOST_VALUES // (POSE_WIDTH * max(copies, 1))) - len(keys)
        added = sorted(row for row in np.argsort(-misses)[: max(room, 0)] if misses[row] > _SLACK * pixel)
        keys = sorted(keys + [trials[row] for row in added])
        doubtful = [half for row in added for half in pairwise((doubtful[row][0], trials[row], doubtful[row][1]))]
    return keys


def _misses(history: History, keys: list[float], trials: list[float]) -> np.ndarray:
    """(trials,) the farthest that the spline through the keys is from the truth, in scene units."""
    points, modes = history.points, history.modes
    if len(modes):
        stride = -(-len(points) // _WATCHED)
        watched = np.r_[np.arange(0, len(points), stride), np.abs(modes).max(2).argmax(1)]
        points, modes = points[watched], modes[:, watched]
    else:
        points = extremes(points)
        modes = np.empty((0, *points.shape), np.float32)

    def placed(weights: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        return matrices[..., :3] @ (points + np.tensordot(weights, modes, 1)).T + matrices[..., 3:]

    keyed, true, times = history.at(keys), history.at(trials), np.array(keys)
    poses = split_poses(keyed.matrices)
    misses = np.zeros(len(trials))
    for row, moment in enumerate(trials):
        after = int(np.searchsorted(times, moment))
        if (stays := true.shown[row] & keyed.shown[after - 1] & keyed.shown[after]).any():
            near, shares = blend_keys(times, moment)
            guess = placed(shares @ keyed.weights[near], join_poses(np.tensordot(shares, poses[near][:, stays], 1)))
            truth = placed(true.weights[row], true.matrices[row, stays])
            # Among uneven keys, a trial may fall just where the error changes sign. That of a turn is known, though.
            turns = 2 * np.arccos(poses[after - 1 : after + 1, stays, 3:7].prod(0).sum(1).clip(-1, 1))
            radii = np.linalg.norm(truth - true.matrices[row, stays, :, 3:], axis=1).max(1)
            misses[row] = max(np.linalg.norm(guess - truth, axis=1).max(), (_TURN_ERROR * radii * turns**3).max())
    return misses
