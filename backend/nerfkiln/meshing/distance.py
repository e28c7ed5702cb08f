# mypy: ignore-errors
"""Exact distances from points to a triangle mesh."""

import numpy as np

from nerfkiln.compute.warp_setup import wp
from nerfkiln.meshing import triangles

_SAMPLES = 20_000


@wp.kernel
def _nearest(mesh: wp.uint64, points: wp.array(dtype=wp.vec3), result: wp.array(dtype=float)):
    point = points[wp.tid()]
    found = wp.mesh_query_point_no_sign(mesh, point, 1.0e15)
    result[wp.tid()] = wp.length(point - wp.mesh_eval_position(mesh, found.face, found.u, found.v))


def distances(points: np.ndarray, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """(n,) distance from each point to the nearest face."""
    # Warp works in float32 and takes tiny faces for degenerate, so it is given the points at one size.
    origin, scale = points.mean(0), 100 / (np.ptp(points, axis=0).max() or 1)
    mesh = wp.Mesh(
        wp.array((vertices - origin) * scale, wp.vec3, device="cpu"), wp.array(faces.ravel(), wp.int32, device="cpu")
    )
    result = wp.empty(len(points), float, device="cpu")
    placed = wp.array((points - origin) * scale, wp.vec3, device="cpu")
    wp.launch(_nearest, len(points), [mesh.id, placed, result], device="cpu")
    return result.numpy() / scale


def mean_distance(mesh: triangles.Triangles, reference: triangles.Triangles) -> float:
    """The mean over the area of `mesh` of its distance from `reference`."""
    vertices, faces = mesh
    return float(distances(triangles.blend(vertices, *triangles.scatter(vertices, faces, _SAMPLES)), *reference).mean())
