"""Smoothing that keeps features: normals are averaged with those that resemble them, and vertices then follow.

The two stages are those of Sun, Rosin, Martin and Langbein (2007), here on vertices rather than faces.
"""

import numpy as np

from nerfkiln.compute.warp_setup import wp
from nerfkiln.meshing import denoise_kernels as kernels
from nerfkiln.meshing import triangles

_NORMAL_ROUNDS = 8
_VERTEX_ROUNDS = 10


def denoised(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n, 3) vertices without their fine ripple. Edges, studs and thin rods stay."""
    origin, scale = vertices.mean(0), np.ptp(vertices, axis=0).max()
    links = triangles.neighbours(len(vertices), faces)
    graph = [wp.array(array, wp.int32, device="cpu") for array in (links.indptr, links.indices)]
    normals = wp.array(triangles.vertex_normals(vertices, faces), wp.vec3, device="cpu")
    spare = wp.empty_like(normals)
    for _ in range(_NORMAL_ROUNDS):
        wp.launch(kernels.blend_normals, len(vertices), [*graph, normals, spare], device="cpu")
        normals, spare = spare, normals
    points = wp.array((vertices - origin) / scale, wp.vec3, device="cpu")
    for _ in range(_VERTEX_ROUNDS):
        wp.launch(kernels.follow_normals, len(vertices), [*graph, normals, points], device="cpu")
    return origin + scale * points.numpy().astype(float)
