# mypy: disable-error-code="arg-type, call-overload, index, operator, valid-type"
# (The types that Warp declares do not fit the code of its kernels.)
"""Edge collapse by quadric error (Garland and Heckbert 1997), in rounds: each prices every edge, then collapses the
cheapest ones, moving no vertex twice.

It is not a library's because of two needs. The topology must stay, so that a closed mesh stays closed and a thin part
is never pinched off. And each vertex needs a weight of its own, so that vertex colours keep their detail on flat parts.
fast-simplification, which trimesh calls, offers neither.
"""

from typing import Any

import numpy as np
from scipy import sparse

from nerfkiln.compute.warp_setup import wp
from nerfkiln.meshing import triangles

# Stiffness is the cost of the squared distance that a vertex slides, against 1 for that by which it leaves the surface.
_LEAST_STIFFNESS = 2e-4  # keeps flat parts from becoming slivers
_BORDER_STIFFNESS = 4.0  # keeps the outline of an open mesh
_SHARE_OF_EDGES = 0.2  # that a round may try. More would reach costly edges while cheap ones still wait
_STALLED = 0.97  # the share of faces left by a round, above which the next one tries twice as many edges
_LEAST_AGREEMENT = wp.constant(wp.float64(0.3))  # cosine between a face's normals before and after; less is a fold


@wp.struct
class _Round:
    """The mesh during one round. The kernels change it in place, on the CPU and in double precision."""

    points: wp.array(dtype=wp.vec3d)
    quadrics: wp.array(dtype=wp.mat44d)
    faces: wp.array2d(dtype=int)  # a removed one starts with -1
    fan_starts: wp.array(dtype=int)  # by vertex, into fans
    fans: wp.array(dtype=int)  # the faces around each vertex when the round began
    on_border: wp.array(dtype=wp.bool)
    moved: wp.array(dtype=wp.bool)
    marks: wp.array(dtype=int)  # by vertex, scratch space for `_keeps_topology`


def simplified(
    vertices: np.ndarray, faces: np.ndarray, target: int, detail: np.ndarray | float = 0.0
) -> triangles.Triangles:
    """The mesh with `target` faces, or as few as its topology allows. `detail`, 0 to 1, stiffens a vertex."""
    if len(faces) <= target:
        return vertices, faces
    origin = vertices.mean(0)
    scale = triangles.STANDARD_SIZE / np.ptp(vertices, axis=0).max()
    points = (vertices - origin) * scale
    quadrics = np.empty((len(vertices), 4, 4))
    on_border = np.asarray((triangles.adjacency(len(vertices), faces) == 1).sum(1)).ravel() > 0
    faces = np.array(faces, np.int32)
    mesh = _start_round(points, quadrics, faces, on_border)
    stiffness = _shared(_LEAST_STIFFNESS + detail + _BORDER_STIFFNESS * on_border, wp.float64)
    wp.launch(_gather_quadrics, len(points), [mesh, stiffness], device="cpu")
    share = _SHARE_OF_EDGES
    while True:
        queue = _cheapest_edges(mesh, faces, on_border, share)
        wp.launch(_collapse, 1, [mesh, _shared(queue, int), len(faces) - target], device="cpu")
        kept = faces[:, 0] >= 0
        faces = faces[kept]
        if len(faces) <= target or (kept.all() and share == 1):
            return triangles.compact(points / scale + origin, faces)
        if kept.mean() > _STALLED:  # Cheap edges that may not collapse pile up at the head of the queue.
            share = min(1.0, 2 * share)
        mesh = _start_round(points, quadrics, faces, on_border)


def _start_round(points: np.ndarray, quadrics: np.ndarray, faces: np.ndarray, on_border: np.ndarray) -> Any:
    corners = (np.ones(faces.size, bool), faces.ravel(), np.arange(0, faces.size + 1, 3))
    fans = sparse.csr_matrix(corners, (len(faces), len(points))).tocsc()
    mesh = _Round()
    mesh.points = _shared(points, wp.vec3d)
    mesh.quadrics = _shared(quadrics, wp.mat44d)
    mesh.faces = _shared(faces, int)
    mesh.on_border = _shared(on_border, wp.bool)
    mesh.fan_starts, mesh.fans = (_shared(array.astype(np.int32), int) for array in (fans.indptr, fans.indices))
    mesh.moved = wp.zeros(len(points), wp.bool, device="cpu")
    mesh.marks = wp.full(len(points), -1, int, device="cpu")
    return mesh


def _cheapest_edges(mesh: Any, faces: np.ndarray, on_border: np.ndarray, share: float) -> np.ndarray:
    """(k, 2) vertex indices, the cheapest first."""
    edges = np.stack([faces.ravel(), faces[:, [1, 2, 0]].ravel()], 1)
    edges = edges[(edges[:, 0] < edges[:, 1]) | on_border[edges[:, 0]]]  # An inner edge is listed in both directions.
    costs = np.empty(len(edges), np.float32)
    wp.launch(_price, len(edges), [mesh, _shared(edges, int), _shared(costs, float)], device="cpu")
    last = int(share * (len(edges) - 1))
    cheapest = np.argpartition(costs, last)[: last + 1]
    return edges[cheapest[np.argsort(costs[cheapest])]]


def _shared(array: np.ndarray, kind: Any) -> Any:
    """The same memory, so that kernels change the array itself."""
    return wp.array(array, kind, device="cpu", copy=False)


@wp.func
def _homogeneous(point: wp.vec3d) -> wp.vec4d:
    return wp.vec4d(point[0], point[1], point[2], wp.float64(1.0))


@wp.func
def _best_place(q: wp.mat44d) -> wp.vec3d:
    """Where the quadric is least. The stiffness in it keeps the matrix invertible."""
    curvature = wp.mat33d(q[0, 0], q[0, 1], q[0, 2], q[1, 0], q[1, 1], q[1, 2], q[2, 0], q[2, 1], q[2, 2])
    size = wp.trace(curvature)
    return -(wp.inverse(curvature / size) * wp.vec3d(q[0, 3], q[1, 3], q[2, 3])) / size


@wp.kernel
def _gather_quadrics(mesh: _Round, stiffness: wp.array(dtype=wp.float64)) -> None:
    """A vertex's quadric gives the squared distances from its faces' planes and from itself, weighted by area."""
    vertex = wp.tid()
    here = mesh.points[vertex]
    total = wp.mat44d()
    area = wp.float64(1.0e-12)
    for slot in range(mesh.fan_starts[vertex], mesh.fan_starts[vertex + 1]):
        face = mesh.fans[slot]
        first = mesh.points[mesh.faces[face, 0]]
        across = wp.cross(mesh.points[mesh.faces[face, 1]] - first, mesh.points[mesh.faces[face, 2]] - first)
        normal = wp.normalize(across)
        plane = wp.vec4d(normal[0], normal[1], normal[2], -wp.dot(normal, here))
        total += wp.length(across) * wp.outer(plane, plane)
        area += wp.length(across)
    for axis in range(3):
        plane = wp.vec4d()
        plane[axis] = wp.float64(1.0)
        plane[3] = -here[axis]
        total += area * stiffness[vertex] * wp.outer(plane, plane)
    mesh.quadrics[vertex] = total


@wp.kernel
def _price(mesh: _Round, edges: wp.array2d(dtype=int), costs: wp.array(dtype=float)) -> None:
    quadric = mesh.quadrics[edges[wp.tid(), 0]] + mesh.quadrics[edges[wp.tid(), 1]]
    place = _homogeneous(_best_place(quadric))
    costs[wp.tid()] = float(wp.dot(place, quadric * place))


@wp.func
def _has(mesh: _Round, face: int, vertex: int) -> bool:
    return mesh.faces[face, 0] == vertex or mesh.faces[face, 1] == vertex or mesh.faces[face, 2] == vertex


@wp.func
def _keeps_topology(mesh: _Round, a: int, b: int, mark: int) -> bool:
    """The link condition: the ends may share no neighbour but the far corners of the edge's own faces."""
    own = wp.int32(0)  # faces of the edge
    around = wp.int32(0)  # faces of either end, so that the edge's own count twice
    shared = wp.int32(0)  # neighbours of both ends
    for slot in range(mesh.fan_starts[a], mesh.fan_starts[a + 1]):
        face = mesh.fans[slot]
        if mesh.faces[face, 0] >= 0:
            own += int(_has(mesh, face, b))
            around += 1
            for corner in range(3):
                mesh.marks[mesh.faces[face, corner]] = mark
    for slot in range(mesh.fan_starts[b], mesh.fan_starts[b + 1]):
        face = mesh.fans[slot]
        if mesh.faces[face, 0] >= 0:
            around += 1
            for corner in range(3):
                vertex = mesh.faces[face, corner]
                if mesh.marks[vertex] == mark and vertex != a and vertex != b:
                    mesh.marks[vertex] = -1
                    shared += 1
    pinches = own == 2 and mesh.on_border[a] and mesh.on_border[b]
    return shared == own and around - 2 * own > own and not pinches


@wp.func
def _folds(mesh: _Round, vertex: int, partner: int, place: wp.vec3d) -> bool:
    """Whether moving `vertex` to `place` would turn over a face that outlives its edge to `partner`."""
    for slot in range(mesh.fan_starts[vertex], mesh.fan_starts[vertex + 1]):
        face = mesh.fans[slot]
        if mesh.faces[face, 0] >= 0 and not _has(mesh, face, partner):
            corner = int(mesh.faces[face, 1] == vertex) + 2 * int(mesh.faces[face, 2] == vertex)
            left = mesh.points[mesh.faces[face, (corner + 1) % 3]]
            side = mesh.points[mesh.faces[face, (corner + 2) % 3]] - left
            before = wp.normalize(wp.cross(side, mesh.points[vertex] - left))
            if wp.dot(before, wp.normalize(wp.cross(side, place - left))) < _LEAST_AGREEMENT:
                return True
    return False


@wp.kernel
def _collapse(mesh: _Round, edges: wp.array2d(dtype=int), surplus: int) -> None:
    """One thread goes through the edges in their order, until `surplus` faces are gone."""
    removed = wp.int32(0)
    for index in range(edges.shape[0]):
        if removed >= surplus:
            return
        a = edges[index, 0]
        b = edges[index, 1]
        if mesh.moved[a] or mesh.moved[b]:
            continue
        quadric = mesh.quadrics[a] + mesh.quadrics[b]
        place = _best_place(quadric)
        if not _keeps_topology(mesh, a, b, index) or _folds(mesh, a, b, place) or _folds(mesh, b, a, place):
            continue
        for slot in range(mesh.fan_starts[b], mesh.fan_starts[b + 1]):
            face = mesh.fans[slot]
            if mesh.faces[face, 0] >= 0 and _has(mesh, face, a):
                mesh.faces[face, 0] = -1
                removed += 1
            for corner in range(3):
                if mesh.faces[face, corner] == b:
                    mesh.faces[face, corner] = a
        mesh.points[a] = place
        mesh.quadrics[a] = quadric
        mesh.on_border[a] = mesh.on_border[a] or mesh.on_border[b]
        mesh.moved[a] = True
        mesh.moved[b] = True
