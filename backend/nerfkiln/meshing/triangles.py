# mypy: disable-error-code="attr-defined, operator, valid-type"
# (The types that Warp declares do not fit the code of its kernels.)
"""Operations on a triangle mesh: (n, 3) vertices, and (m, 3) faces that run anticlockwise seen from outside.

trimesh has namesakes of a few, but its normals are weighted by angle, its samples are not stratified, its distances
need another compiled package, and its smoothing is slower.
"""

import numpy as np
from scipy import sparse

from nerfkiln.compute.warp_setup import wp
from nerfkiln.core.geometry import normalised

Triangles = tuple[np.ndarray, np.ndarray]

# Code with absolute tolerances, such as Warp's and xatlas's test for a degenerate face, gets a mesh at this size.
STANDARD_SIZE = 100
_DISTANCE_SAMPLES = 20_000  # their mean is then good to about a hundredth of their spread

_TAUBIN_STEPS = (0.5, -0.53)  # towards the neighbours, then a little farther away, which undoes the shrinking
# A round reaches one edge farther, so these set how wide a ripple is taken out.
_TAUBIN_ROUNDS = 3  # few, since it rounds edges too
_NORMAL_ROUNDS = 8
_VERTEX_ROUNDS = 10
_CREASE = wp.constant(0.945)  # the cosine of 19 degrees: normals that differ by more belong to different features


def area_vectors(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(m, 3) each face's normal, times its area."""
    first, second, third = (vertices[corner] for corner in faces.T)
    return np.cross(second - first, third - first) / 2


def face_areas(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    return np.linalg.norm(area_vectors(vertices, faces), axis=1)


def vertex_normals(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 3), with each face weighted by its area."""
    vectors = np.repeat(area_vectors(vertices, faces), 3, axis=0)
    return as_normals(np.stack([np.bincount(faces.ravel(), along, len(vertices)) for along in vectors.T], 1))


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


def without_floaters(vertices: np.ndarray, faces: np.ndarray, least_area: float, closed: bool = True) -> Triangles:
    """Drop the parts of under `least_area` and, from a `closed` mesh, those that face inwards: walls of cavities."""
    _, part_of_vertex = sparse.csgraph.connected_components(adjacency(len(vertices), faces), directed=False)
    part = part_of_vertex[faces[:, 0]]
    vectors = area_vectors(vertices, faces)
    kept = np.bincount(part, np.linalg.norm(vectors, axis=1)) >= least_area
    if closed:
        volumes = np.bincount(part, np.einsum("ij,ij->i", vectors, vertices[faces[:, 0]] - vertices[0])) / 3
        kept &= volumes > 0
    return compact(vertices, faces[kept[part]])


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
    origin = points.mean(0)
    scale = STANDARD_SIZE / (np.ptp(points, axis=0).max() or 1)
    queries, corners = (wp.array((each - origin) * scale, wp.vec3, device="cpu") for each in (points, vertices))
    mesh = wp.Mesh(corners, wp.array(faces.ravel(), wp.int32, device="cpu"))
    result = wp.empty(len(points), float, device="cpu")
    wp.launch(_nearest_distance, len(points), [mesh.id, queries, result], device="cpu")
    return result.numpy() / scale


def distances_between(mesh: Triangles, reference: Triangles, samples: int = _DISTANCE_SAMPLES) -> np.ndarray:
    """(samples,) distances from `reference`, of points that are spread evenly over `mesh`."""
    return distances(interpolate(mesh[0], *sample_surface(*mesh, samples)), *reference)


@wp.kernel
def _nearest_distance(mesh: wp.uint64, points: wp.array(dtype=wp.vec3), result: wp.array(dtype=float)) -> None:
    point = points[wp.tid()]
    found = wp.mesh_query_point_no_sign(mesh, point, 1.0e15)  # at any distance
    result[wp.tid()] = wp.length(point - wp.mesh_eval_position(mesh, found.face, found.u, found.v))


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
    origin = vertices.mean(0)
    scale = np.ptp(vertices, axis=0).max()
    edges = adjacency(len(vertices), faces)
    # A vertex's neighbours lie in the second array, from its own entry of the first to the next.
    graph = [wp.array(array, wp.int32, device="cpu") for array in (edges.indptr, edges.indices)]
    normals = wp.array(vertex_normals(vertices, faces), wp.vec3, device="cpu")
    spare = wp.empty_like(normals)
    for _ in range(_NORMAL_ROUNDS):
        wp.launch(_blend_normals, len(vertices), [*graph, normals, spare], device="cpu")
        normals, spare = spare, normals
    points = wp.array((vertices - origin) / scale, wp.vec3, device="cpu")
    for _ in range(_VERTEX_ROUNDS):
        wp.launch(_follow_normals, len(vertices), [*graph, normals, points], device="cpu")
    return origin + scale * points.numpy().astype(float)


@wp.func
def _likeness(one: wp.vec3, other: wp.vec3) -> float:
    """1 for equal normals, falling to 0 at a crease."""
    return wp.max(wp.dot(one, other) - _CREASE, 0.0) / (1.0 - _CREASE)


@wp.kernel
def _blend_normals(
    starts: wp.array(dtype=int),
    neighbours: wp.array(dtype=int),
    normals: wp.array(dtype=wp.vec3),
    result: wp.array(dtype=wp.vec3),
) -> None:
    own = normals[wp.tid()]
    total = normals[wp.tid()]
    for slot in range(starts[wp.tid()], starts[wp.tid() + 1]):
        other = normals[neighbours[slot]]
        likeness = _likeness(own, other)
        total += likeness * likeness * other
    result[wp.tid()] = wp.normalize(total)


@wp.kernel
def _follow_normals(
    starts: wp.array(dtype=int),
    neighbours: wp.array(dtype=int),
    normals: wp.array(dtype=wp.vec3),
    points: wp.array(dtype=wp.vec3),
) -> None:
    """Make each edge perpendicular to the mean of its ends' normals. A ball's are, so it does not shrink."""
    vertex = wp.tid()
    lift = wp.float32(0.0)
    for slot in range(starts[vertex], starts[vertex + 1]):
        other = neighbours[slot]
        rise = 0.5 * wp.dot(points[other] - points[vertex], normals[vertex] + normals[other])
        lift += rise * _likeness(normals[vertex], normals[other])
    points[vertex] = points[vertex] + normals[vertex] * (lift / float(starts[vertex + 1] - starts[vertex] + 1))
