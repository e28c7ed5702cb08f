"""Operations on a triangle mesh: (n, 3) vertices, and (m, 3) faces that run anticlockwise seen from outside.

trimesh has namesakes of a few, but its normals are weighted by angle, its samples are not stratified, its distances
need another compiled package, and its smoothing is slower.
"""

import numpy as np
from scipy import sparse

from nerfkiln.core.geometry import normalised
from nerfkiln.optics import triangles as queries

Triangles = tuple[np.ndarray, np.ndarray]

# Code with absolute tolerances, such as Warp's and xatlas's test for a degenerate face, gets a mesh at this size.
STANDARD_SIZE = 100
_DISTANCE_SAMPLES = 20_000  # their mean is then good to about a hundredth of their spread

_TAUBIN_STEPS = (0.5, -0.53)  # towards the neighbours, then a little farther away, which undoes the shrinking
# A round reaches one edge farther, so these set how wide a ripple is taken out.
_TAUBIN_ROUNDS = 3  # few, since it rounds edges too
_NORMAL_ROUNDS = 8
_VERTEX_ROUNDS = 16
_CREASE = 0.945  # the cosine of 19 degrees: normals that differ by more belong to different features


def area_vectors(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(m, 3) each face's normal, times its area."""
    first, second, third = (vertices[corner] for corner in faces.T)
    return np.cross(second - first, third - first) / 2


def face_areas(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    return np.linalg.norm(area_vectors(vertices, faces), axis=1)


def vertex_normals(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 3), with each face weighted by its area."""
    return as_normals(incidence(len(vertices), faces) @ area_vectors(vertices, faces))


def as_normals(vectors: np.ndarray) -> np.ndarray:
    """(n, 3) at unit length. A vector of no length points up, since file formats allow no other normals."""
    return np.where(vectors.any(1, keepdims=True), normalised(vectors), [0, 0, 1])


def sample_surface(vertices: np.ndarray, faces: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points stratified by area, as (count, 3) vertex indices and (count, 3) barycentric weights."""
    area_so_far = np.cumsum(face_areas(vertices, faces))
    chosen = np.searchsorted(area_so_far, (np.arange(count) + 0.5) * (area_so_far[-1] / count))
    return faces[chosen], np.random.default_rng(0).dirichlet(np.ones(3), count)


def interpolate(values: np.ndarray, corners: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """(count, k) from the vertices' (n, k) values, at points as `sample_surface` gives them."""
    return np.einsum("nc,nck->nk", weights, values[corners])


def compact(vertices: np.ndarray, faces: np.ndarray) -> Triangles:
    """Drop the vertices that no face uses."""
    used = np.zeros(len(vertices), bool)
    used[faces] = True
    return vertices[used], (np.cumsum(used) - 1)[faces]


def incidence(count: int, faces: np.ndarray) -> sparse.csc_matrix:
    """(count, m) whether each vertex is a corner of each face."""
    corners = (np.ones(faces.size, bool), faces.ravel(), np.arange(0, faces.size + 1, 3))
    return sparse.csc_matrix(corners, (count, len(faces)))


def adjacency(count: int, faces: np.ndarray) -> sparse.csr_matrix:
    """(count, count) how many faces share the edge between two vertices."""
    edges = sparse.csr_matrix((np.ones(faces.size), (faces.ravel(), faces[:, [1, 2, 0]].ravel())), (count, count))
    return edges + edges.T


def neighbour_mean(count: int, faces: np.ndarray) -> sparse.csr_matrix:
    """(count, count). Times the vertices' values, it gives each the mean of its neighbours'."""
    edges = adjacency(count, faces)
    return sparse.diags(1 / np.maximum(np.asarray(edges.sum(1)).ravel(), 1)) @ edges


def distances(points: np.ndarray, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n,) exact distance from each of (n, 3) points to the nearest face."""
    return nearest_faces(points, vertices, faces)[1]


def nearest_faces(points: np.ndarray, vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each of (n, 3) points, that face's row and its distance."""
    origin = points.mean(0)
    scale = STANDARD_SIZE / (np.ptp(points, axis=0).max() or 1)
    corners = ((vertices - origin) * scale)[faces]
    tree = queries.Triangles(corners, np.zeros_like(corners), threads=1)
    rows, lengths = tree.nearest_with_distances((points - origin) * scale)
    return rows, lengths / scale


def distances_between(mesh: Triangles, reference: Triangles, samples: int = _DISTANCE_SAMPLES) -> np.ndarray:
    """(samples,) distances from `reference`, of points that are spread evenly over `mesh`."""
    return distances(interpolate(mesh[0], *sample_surface(*mesh, samples)), *reference)


def smoothed(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 3) vertices without the steps that a lattice leaves, by Taubin's filter (1995)."""
    averaging = neighbour_mean(len(vertices), faces)
    for step in _TAUBIN_STEPS * _TAUBIN_ROUNDS:
        vertices = vertices + step * (averaging @ vertices - vertices)
    return vertices


def denoised(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 3) vertices without their fine ripple. Edges, studs and thin rods stay.

    Normals are averaged with the neighbours that resemble them, and the vertices then move to fit the normals. The two
    stages are those of Sun, Rosin, Martin and Langbein (2007), here on vertices rather than faces.
    """
    edges = adjacency(len(vertices), faces)
    degrees = np.diff(edges.indptr)

    def ends(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each entry of `edges`, the values of its own vertex and of the neighbour."""
        return values.repeat(degrees, 0), values.take(edges.indices, 0)

    def by_edge(values: np.ndarray) -> sparse.csr_matrix:
        return sparse.csr_matrix((values, edges.indices, edges.indptr), edges.shape)

    normals = vertex_normals(vertices, faces).astype(np.float32)
    for _ in range(_NORMAL_ROUNDS):
        normals = normalised(normals + by_edge(_likeness(np.einsum("ij,ij->i", *ends(normals))) ** 2) @ normals)

    # Each vertex rises along its normal, until its edges are perpendicular to the mean of their ends' normals. A ball's
    # are, so it does not shrink. The slope of an edge is linear in the heights by which its ends have risen.
    (start, end), (own, other) = ends(vertices), ends(normals)
    cosines = np.einsum("ij,ij->i", own, other)
    weights, ones = _likeness(cosines) / 2, np.ones(len(vertices))
    slopes = by_edge(weights * np.einsum("ij,ij->i", end - start, own + other)) @ ones
    coupling = by_edge(weights * (1.0 + cosines.astype(float)))
    coupling -= sparse.diags(coupling @ ones)
    heights = np.zeros(len(vertices))
    for _ in range(_VERTEX_ROUNDS):
        heights += (slopes + coupling @ heights) / (degrees + 1)
    return vertices + heights[:, None] * normals


def _likeness(cosines: np.ndarray) -> np.ndarray:
    """Of two normals: 1 if they are equal, falling to 0 at a crease."""
    return np.maximum(cosines - _CREASE, 0) / (1 - _CREASE)
