"""Joins a mesh's vertices: those that are always in one place, and in a heavy mesh those that no view tells apart."""

import numpy as np


def alike(rows: np.ndarray) -> np.ndarray:
    """(n,) for each of (n, width) rows, the first that is equal to it."""
    rows = np.ascontiguousarray(rows + 0)  # adding zero turns -0.0 into 0.0
    _, firsts, groups = np.unique(rows.view(f"V{rows[0].nbytes}")[:, 0], return_index=True, return_inverse=True)
    return firsts[groups]


def islands(edges: np.ndarray, count: int) -> np.ndarray:
    """(count,) for each vertex, the lowest that a path of (n, 2) edges leads to."""
    roots = np.arange(count)
    while len(edges := edges[roots[edges[:, 0]] != roots[edges[:, 1]]]):
        ends = np.sort(roots[edges], axis=1)
        np.minimum.at(roots, ends[:, 1], ends[:, 0])
        while (roots != (higher := roots[roots])).any():
            roots = higher
    return roots


def edges_of(triangles: np.ndarray) -> np.ndarray:
    return np.concatenate([triangles[:, :2], triangles[:, 1:], triangles[:, ::2]])


def clusters(points: np.ndarray, triangles: np.ndarray, cell: float) -> np.ndarray:
    """(n,) the vertex that stands for each. Those in one cell of a grid are joined only along edges, so that closed
    lips may still open."""
    cells, edges = np.floor(points / cell), edges_of(triangles)
    return islands(edges[(cells[edges[:, 0]] == cells[edges[:, 1]]).all(1)], len(points))


def is_open(triangles: np.ndarray) -> np.ndarray:
    """(m,) which still have three corners."""
    return (triangles != np.roll(triangles, 1, 1)).all(1)
