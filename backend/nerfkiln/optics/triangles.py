# mypy: ignore-errors
"""Rays and points against triangles, on the CPU. Arrays are numpy's, and lengths should be of the order of 1."""

from typing import NamedTuple

import numpy as np

from nerfkiln.compute.warp_launch import launch_rows
from nerfkiln.compute.warp_setup import wp

_SMALLEST_SHARE = 2048


@wp.kernel
def _cast(
    mesh: wp.uint64,
    origins: wp.array[wp.vec3],
    directions: wp.array[wp.vec3],
    lengths: wp.array[float],
    faces: wp.array[int],
    normals: wp.array[wp.vec3],
    shading: wp.array[wp.vec3],
):
    ray = wp.tid()
    hit = wp.mesh_query_ray(mesh, origins[ray], directions[ray], lengths[ray])
    if hit.result:
        lengths[ray] = hit.t
        faces[ray] = hit.face
        normals[ray] = hit.normal
        shading[ray] = wp.normalize(wp.mesh_eval_velocity(mesh, hit.face, hit.u, hit.v))


@wp.kernel
def _nearest(mesh: wp.uint64, reach: float, points: wp.array[wp.vec3], faces: wp.array[int]):
    found = wp.mesh_query_point_no_sign(mesh, points[wp.tid()], reach)
    if found.result:
        faces[wp.tid()] = found.face


class Hits(NamedTuple):
    lengths: np.ndarray  # (n,) the far end where a ray meets nothing
    faces: np.ndarray  # (n,) or -1
    normals: np.ndarray  # (n, 3) of the triangle's front
    shading: np.ndarray  # (n, 3) normals

    def take(self, chosen: np.ndarray) -> "Hits":
        return Hits(*(values[chosen] for values in self))


class Triangles:
    def __init__(self, positions: np.ndarray, normals: np.ndarray, threads: int) -> None:
        """Both are (triangles, 3, 3)."""
        points, carried = (wp.array(each.reshape(-1, 3), wp.vec3, device="cpu") for each in (positions, normals))
        indices = wp.array(np.arange(len(points)), int, device="cpu")
        self._mesh, self._threads = wp.Mesh(points, indices, velocities=carried), threads

    def cast(self, origins: np.ndarray, directions: np.ndarray, far: np.ndarray) -> Hits:
        count = len(origins)
        hits = Hits(np.array(far, np.float32), np.full(count, -1, np.int32), *np.zeros((2, count, 3), np.float32))
        self._launch(_cast, [], [*(np.ascontiguousarray(each, np.float32) for each in (origins, directions)), *hits])
        return hits

    def nearest(self, points: np.ndarray, reach: float) -> np.ndarray:
        """(n,) the triangle nearest to each point, or -1 if none is within `reach`."""
        faces = np.full(len(points), -1, np.int32)
        self._launch(_nearest, [reach], [np.ascontiguousarray(points, np.float32), faces])
        return faces

    def _launch(self, kernel: object, shared: list, rows: list[np.ndarray]) -> None:
        launch_rows(kernel, [self._mesh.id, *shared], rows, self._threads, _SMALLEST_SHARE)
