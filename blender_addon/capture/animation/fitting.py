"""From a mesh's history to the track that is stored: no more vertices and modes than a training view can tell."""

from bisect import bisect_left

import numpy as np

from nerfkiln.datasets.motion import Track, split_poses

from .history import History
from .recording import Surface
from .rest import most_open
from .welding import alike, clusters, is_open

_SLACK = 0.15  # pixels, by which dropping modes may move a vertex
_CLUSTER = 0.5  # pixels
_CANDIDATES = 12  # frames, for the shape at rest
_CHUNK = 1024  # vertices, whose paths are held at once
_THINNEST = 1e-3  # of a copy's largest scale, so that one which is pressed flat can still be told from its mirror image


def rest_frame(history: History, pixel: float) -> float:
    frames = [moment for moment in history.moments if moment == int(moment)]
    if not len(history.modes):
        return frames[0]
    frames = frames[:: -(-len(frames) // _CANDIDATES)]
    keyed = history.at(frames)
    shapes = list(history.points + np.tensordot(keyed.weights, history.modes, 1))
    return frames[most_open(shapes, history.triangles, pixel / np.abs(_scales(keyed.matrices)).max())]


def fit_track(
    history: History,
    keys: list[float],
    pixel: float,
    frame: float,
    surface: Surface,
    is_heavy: bool,
) -> Track | None:
    """The mesh is at rest in `frame`, in which it has this `surface`. None if no triangle is left."""
    keyed = history.at(keys)
    ever = keyed.shown.any(0)  # some live and die between two keys
    matrices, scales = keyed.matrices[:, ever], _scales(keyed.matrices[:, ever])
    pixel /= np.abs(scales).max()  # in the mesh's own frame
    rest = history.points + np.tensordot(keyed.weights[keys.index(frame)], history.modes, 1)
    triangles = alike(np.c_[history.points, history.trails])[surface.triangles]
    if is_heavy:
        triangles = clusters(rest, triangles, _CLUSTER * pixel)[triangles]
    if not (kept := is_open(triangles)).any():
        return None
    used, corners = np.unique(triangles[kept].ravel(), return_inverse=True)
    mean = keyed.weights.mean(0)
    points = history.points[used] + np.tensordot(mean, history.modes[:, used], 1)
    weights, modes = trimmed(keyed.weights - mean, history.modes[:, used], _SLACK * pixel)
    return Track(
        corners.reshape(-1, 3).astype(np.int32),
        np.nan_to_num(surface.normals[kept]).clip(-1, 1).astype(np.float16),
        rest[used],
        points,
        modes,
        weights,
        split_poses(matrices),
        keyed.shown[:, ever],
        (scales[:, :, None] * np.eye(3, 4)).astype(np.float32),
        surface.cut_out[kept],
    )


def _scales(matrices: np.ndarray) -> np.ndarray:
    """(copies, 3) the largest along each of its axes, from (keys, copies, 3, 4). X is negative if it mirrors."""
    scales = np.linalg.norm(matrices[..., :3], axis=2).max(0)
    scales = np.maximum(scales, _THINNEST * scales.max(1, keepdims=True)).clip(1e-9)
    scales[np.linalg.det(matrices[..., :3]).sum(0) < 0, 0] *= -1
    return scales


def trimmed(weights: np.ndarray, modes: np.ndarray, slack: float) -> tuple[np.ndarray, np.ndarray]:
    """The principal components of (keys, rank) weights of (rank, n, 3) modes: as many as keep every vertex within
    `slack` at every key."""
    if not len(modes):
        return weights, modes
    flat = modes.reshape(len(modes), -1)
    squares, axes = np.linalg.eigh((flat @ flat.T).astype(float))  # without some vertices, they are not orthonormal
    left = np.linalg.svd(weights @ axes * np.sqrt(squares.clip(0)), full_matrices=False)[0].astype(np.float32)
    modes = np.tensordot(left.T @ weights, modes, 1)

    def misses(rank: int, vertices: np.ndarray) -> np.ndarray:
        return np.linalg.norm(np.tensordot(left[:, rank:], modes[rank:, vertices], 1), axis=2).max(0)

    rank = 0
    # `left` is orthonormal, so no key moves a vertex further than the length of its dropped modes.
    while len(doubtful := np.flatnonzero(np.square(modes[rank:]).sum((0, 2)) > slack**2)):
        found = np.concatenate([misses(rank, part) for part in np.array_split(doubtful, -(-len(doubtful) // _CHUNK))])
        if found.max() <= slack:
            break
        worst = doubtful[np.argsort(-found)[:_CHUNK]]
        rank = bisect_left(range(len(modes)), True, rank + 1, key=lambda each: bool(misses(each, worst).max() <= slack))
    return left[:, :rank], modes[:rank]
