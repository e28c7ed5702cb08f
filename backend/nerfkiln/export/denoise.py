"""Smoothing that keeps features: normals are averaged with those that resemble them, and vertices then follow.

The two stages are those of Sun, Rosin, Martin and Langbein (2007), here on vertices rather than faces.
"""

import numpy as np

from nerfkiln.export import triangles
from nerfkiln.kernels.warp_setup import wp

_NORMAL_ROUNDS = 8
_VERTEX_ROUNDS = 10
_CREASE = wp.constant(0.945)  # cosine between neighbouring normals, below which they belong to different features


@wp.func
def _likeness(one: wp.vec3, other: wp.vec3) -> float:
    return wp.max(wp.dot(one, other) - _CREASE, 0.0) / (1.0 - _CREASE)


@wp.kernel
def _blend_normals(
    starts: wp.array(dtype=int),
    neighbours: wp.array(dtype=int),
    normals: wp.array(dtype=wp.vec3),
    result: wp.array(dtype=wp.vec3),
):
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
):
    """Make each edge square to the mean of its ends' normals. On a ball it already is, so nothing shrinks."""
    vertex = wp.tid()
    lift = wp.float32(0.0)
    for slot in range(starts[vertex], starts[vertex + 1]):
        other = neighbours[slot]
        rise = 0.5 * wp.dot(points[other] - points[vertex], normals[vertex] + normals[other])
        lift += rise * _likeness(normals[vertex], normals[other])
    points[vertex] = points[vertex] + normals[vertex] * (lift / float(starts[vertex + 1] - starts[vertex] + 1))


def denoised(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 3) vertices without their fine ripple. Edges, studs and thin rods stay."""
    origin, scale = vertices.mean(0), np.ptp(vertices, axis=0).max()
    links = triangles.neighbours(len(vertices), faces)
    graph = [wp.array(array, wp.int32, device="cpu") for array in (links.indptr, links.indices)]
    normals = wp.array(triangles.vertex_normals(vertices, faces), wp.vec3, device="cpu")
    spare = wp.empty_like(normals)
    for _ in range(_NORMAL_ROUNDS):
        wp.launch(_blend_normals, len(vertices), [*graph, normals, spare], device="cpu")
        normals, spare = spare, normals
    points = wp.array((vertices - origin) / scale, wp.vec3, device="cpu")
    for _ in range(_VERTEX_ROUNDS):
        wp.launch(_follow_normals, len(vertices), [*graph, normals, points], device="cpu")
    return origin + scale * points.numpy().astype(float)
