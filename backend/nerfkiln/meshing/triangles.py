"""Operations on a triangle mesh: (n, 3) vertices, and (m, 3) faces that run anticlockwise seen from outside."""

import numpy as np
from scipy import sparse

Triangles = tuple[np.ndarray, np.ndarray]

_TAUBIN_STEPS = (0.5, -0.53)


def area_vectors(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(m, 3) each face's normal, times its area."""
    first, second, third = (vertices[corner] for corner in faces.T)
    return np.cross(second - first, third - first) / 2


def vertex_normals(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    vectors = np.repeat(area_vectors(vertices, faces), 3, axis=0)
    return unit(np.stack([np.bincount(faces.ravel(), along, len(vertices)) for along in vectors.T], 1))


def unit(vectors: np.ndarray) -> np.ndarray:
    """A vector of no length points up, since file formats demand unit normals."""
    length = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return np.where(length > 0, vectors / np.where(length > 0, length, 1), [0, 0, 1])


def scatter(vertices: np.ndarray, faces: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points spread evenly by area, as (count, 3) vertex indices and (count, 3) weights for `blend`."""
    area_so_far = np.cumsum(np.linalg.norm(area_vectors(vertices, faces), axis=1))
    chosen = np.searchsorted(area_so_far, (np.arange(count) + 0.5) * (area_so_far[-1] / count))
    return faces[chosen], np.random.default_rng(0).dirichlet(np.ones(3), count)


def blend(values: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Interpolate (n, k) values of the vertices."""
    return np.einsum("nc,nck->nk", weights, values[corners])


def compact(vertices: np.ndarray, faces: np.ndarray) -> Triangles:
    """Drop the vertices that no face uses."""
    used = np.zeros(len(vertices), bool)
    used[faces] = True
    return vertices[used], (np.cumsum(used) - 1)[faces]


def without_debris(vertices: np.ndarray, faces: np.ndarray, least_area: float, closed: bool = True) -> Triangles:
    """Drop the parts of under `least_area` and, from a `closed` mesh, those that face inwards: walls of cavities."""
    _, part_of_vertex = sparse.csgraph.connected_components(neighbours(len(vertices), faces), directed=False)
    part = part_of_vertex[faces[:, 0]]
    vectors = area_vectors(vertices, faces)
    kept = np.bincount(part, np.linalg.norm(vectors, axis=1)) >= least_area
    if closed:
        kept &= np.bincount(part, np.einsum("ij,ij->i", vectors, vertices[faces[:, 0]] - vertices[0])) > 0
    return compact(vertices, faces[kept[part]])


def smoothed(vertices: np.ndarray, faces: np.ndarray, rounds: int) -> np.ndarray:
    """Taubin's filter, which takes out the lattice's ripple and does not shrink."""
    mean = _neighbour_mean(len(vertices), faces)
    for step in _TAUBIN_STEPS * rounds:
        vertices = vertices + step * (mean @ vertices - vertices)
    return vertices


def diffused(faces: np.ndarray, values: np.ndarray, rounds: int) -> np.ndarray:
    """(n, k) values of the vertices, each replaced `rounds` times by the mean of its neighbours'."""
    mean = _neighbour_mean(len(values), faces)
    for _ in range(rounds):
        values = mean @ values
    return values


def contrast(faces: np.ndarray, values: np.ndarray) -> np.ndarray:
    """(n,) how far each vertex's (n, k) values lie from the mean of its neighbours', squared."""
    return np.square(_neighbour_mean(len(values), faces) @ values - values).sum(1)


def neighbours(count: int, faces: np.ndarray) -> sparse.csr_matrix:
    """(count, count) how many faces share each edge."""
    links = sparse.csr_matrix((np.ones(faces.size), (faces.ravel(), faces[:, [1, 2, 0]].ravel())), (count, count))
    return links + links.T


def _neighbour_mean(count: int, faces: np.ndarray) -> sparse.csr_matrix:
    links = neighbours(count, faces)
    return sparse.diags(1 / np.maximum(np.asarray(links.sum(1)).ravel(), 1)) @ links
