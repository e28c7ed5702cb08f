# mypy: ignore-errors
"""Rays and points against triangles, on the CPU. Arrays are numpy's, and lengths should be of the order of 1."""

from typing import NamedTuple

import numpy as np

from nerfkiln.compute.warp import launch, wp

_LEAST_ITEMS_A_THREAD = 2048


@wp.kernel
def _cast(
    first: int,
    mesh: wp.uint64,
    origins: wp.array[wp.vec3],
    directions: wp.array[wp.vec3],
    lengths: wp.array[float],
    faces: wp.array[int],
    normals: wp.array[wp.vec3],
    shading: wp.array[wp.vec3],
    weights: wp.array[wp.vec2],
):
    ray = first + wp.tid()
    hit = wp.mesh_query_ray(mesh, origins[ray], directions[ray], lengths[ray])
    if hit.result:
        lengths[ray] = hit.t
        faces[ray] = hit.face
        normals[ray] = hit.normal
        shading[ray] = wp.normalize(wp.mesh_eval_velocity(mesh, hit.face, hit.u, hit.v))
        weights[ray] = wp.vec2(hit.u, hit.v)


@wp.kernel
def _nearest(
    first: int,
    mesh: wp.uint64,
    points: wp.array[wp.vec3],
    faces: wp.array[int],
    distances: wp.array[float],
    weights: wp.array[wp.vec2],
):
    row = first + wp.tid()
    found = wp.mesh_query_point_no_sign(mesh, points[row], distances[row])
    if found.result:
        faces[row] = found.face
        distances[row] = wp.length(points[row] - wp.mesh_eval_position(mesh, found.face, found.u, found.v))
        weights[row] = wp.vec2(found.u, found.v)


class Hits(NamedTuple):
    lengths: np.ndarray  # (n,) the far end where a ray meets nothing
    faces: np.ndarray  # (n,) or -1
    normals: np.ndarray  # (n, 3) of the triangle's front
    shading: np.ndarray  # (n, 3) normals
    weights: np.ndarray  # (n, 2) barycentric, of the first two corners

    def take(self, chosen: np.ndarray) -> "Hits":
        return Hits(*(values[chosen] for values in self))


class Triangles:
    def __init__(self, positions: np.ndarray, normals: np.ndarray, threads: int) -> None:
        """Both are (triangles, 3, 3)."""
        points, carried = (wp.array(each.reshape(-1, 3), wp.vec3, device="cpu") for each in (positions, normals))
        indices = wp.array(np.arange(len(points)), int, device="cpu")
        self._mesh, self._threads = wp.Mesh(points, indices, velocities=carried), threads

    @property
    def id(self) -> int:
        """By which other kernels can query them."""
        return self._mesh.id

    def move(self, positions: np.ndarray) -> None:
        """To new (triangles, 3, 3) positions. The tree keeps its branches, which is far quicker than growing one."""
        self._mesh.points.numpy()[:] = positions.reshape(-1, 3)
        self._mesh.refit()

    def cast(self, origins: np.ndarray, directions: np.ndarray, far: np.ndarray) -> Hits:
        count = len(origins)
        vectors = (np.zeros((count, width), np.float32) for width in (3, 3, 2))
        hits = Hits(np.array(far, np.float32), np.full(count, -1, np.int32), *vectors)
        rays = (np.ascontiguousarray(each, np.float32) for each in (origins, directions))
        launch(_cast, count, [self._mesh.id, *rays, *hits], self._threads, least=_LEAST_ITEMS_A_THREAD)
        return hits

    def nearest(self, points: np.ndarray, reach: float) -> np.ndarray:
        """(n,) the triangle nearest to each point, or -1 if none is within `reach`."""
        return self.nearest_with_distances(points, reach)[0]

    def nearest_with_distances(self, points: np.ndarray, reach: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
        return self.nearest_points(points, reach)[:2]

    def nearest_points(self, points: np.ndarray, reach: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The triangles, the distances, and the weights as in `Hits`."""
        count = len(points)
        found = np.full(count, -1, np.int32), np.full(count, reach, np.float32), np.zeros((count, 2), np.float32)
        arguments = [self._mesh.id, np.ascontiguousarray(points, np.float32), *found]
        launch(_nearest, len(points), arguments, self._threads, least=_LEAST_ITEMS_A_THREAD)
        return found
