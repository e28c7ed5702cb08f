# mypy: disable-error-code="operator, valid-type"
# (The types that Warp declares do not fit the code of its kernels.)
"""Two filters for an isosurface: one for the steps that the lattice leaves, and one for the model's own noise."""

import numpy as np

from nerfkiln.compute.warp_setup import wp
from nerfkiln.meshing import triangles

_TAUBIN_STEPS = (0.5, -0.53)  # towards the neighbours, then a little farther away, which undoes the shrinking
# A round reaches one edge farther, so these set how wide a ripple is taken out.
_TAUBIN_ROUNDS = 3  # few, since it rounds edges too
_NORMAL_ROUNDS = 8
_VERTEX_ROUNDS = 10
_CREASE = wp.constant(0.945)  # the cosine of 19 degrees: normals that differ by more belong to different features


def smoothed(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 3) vertices after Taubin's filter (1995)."""
    neighbour_mean = triangles.neighbour_mean(len(vertices), faces)
    for step in _TAUBIN_STEPS * _TAUBIN_ROUNDS:
        vertices = vertices + step * (neighbour_mean @ vertices - vertices)
    return vertices


def denoised(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 3) vertices without their fine ripple. Edges, studs and thin rods stay.

    Normals are averaged with the neighbours that resemble them, and the vertices then move to fit the normals. The two
    stages are those of Sun, Rosin, Martin and Langbein (2007), here on vertices rather than faces.
    """
    origin = vertices.mean(0)
    scale = np.ptp(vertices, axis=0).max()
    edges = triangles.adjacency(len(vertices), faces)
    # A vertex's neighbours lie in the second array, from its own entry of the first to the next.
    graph = [wp.array(array, wp.int32, device="cpu") for array in (edges.indptr, edges.indices)]
    normals = wp.array(triangles.vertex_normals(vertices, faces), wp.vec3, device="cpu")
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
