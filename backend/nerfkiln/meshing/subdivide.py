"""Splitting a mesh's long edges, so that vertex colours and cuts can be as fine on a flat panel as elsewhere."""

import numpy as np

from nerfkiln.meshing.triangles import Triangles

_LONG = 0.6  # of the longest edge: those that a round splits
_NEAR_ENOUGH = 0.95  # of the faces that were asked for


def subdivided(vertices: np.ndarray, faces: np.ndarray, target: int) -> Triangles:
    """The same surface, with no cracks, in about `target` faces. It never has more, unless it came with more."""
    while len(faces) < _NEAR_ENOUGH * target:
        edges, uses = np.unique(_edge_keys(faces), return_counts=True)
        ends = vertices[np.stack([edges >> 32, edges & 0xFFFFFFFF])]
        lengths = np.linalg.norm(ends[0] - ends[1], axis=1)
        order = np.argsort(-lengths, kind="stable")
        order = order[lengths[order] > _LONG * lengths.max()]
        chosen = np.sort(order[np.cumsum(uses[order]) <= target - len(faces)])
        if not len(chosen):
            break
        faces = _split(faces, edges[chosen], lengths[chosen], len(vertices))
        vertices = np.concatenate([vertices, ends[:, chosen].mean(0)])
    return vertices, faces


def _edge_keys(faces: np.ndarray) -> np.ndarray:
    """(m, 3) a number for the edge from each corner to the next, which is the same from either side."""
    starts, ends = faces.astype(np.int64), faces[:, [1, 2, 0]].astype(np.int64)
    return np.minimum(starts, ends) << 32 | np.maximum(starts, ends)


def _split(faces: np.ndarray, edges: np.ndarray, lengths: np.ndarray, first_middle: int) -> np.ndarray:
    """Across each of the sorted `edges`, a face's longest first. Their middles are numbered from `first_middle`."""
    whole = []
    while len(faces):
        keys = _edge_keys(faces)
        found = np.searchsorted(edges, keys).clip(max=len(edges) - 1)
        due = np.where(edges[found] == keys, lengths[found], 0)
        whole.append(faces[~due.any(1)])
        rows = np.flatnonzero(due.any(1))
        corner = due[rows].argmax(1)
        start, end, apex = (faces[rows, (corner + step) % 3] for step in range(3))
        middle = first_middle + found[rows, corner]
        faces = np.concatenate([np.stack([start, middle, apex], 1), np.stack([middle, end, apex], 1)])
    return np.concatenate(whole)
