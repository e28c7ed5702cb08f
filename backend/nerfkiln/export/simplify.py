"""Edge collapse by quadric error (Garland and Heckbert, 1997) that keeps the topology, so a closed mesh stays closed.

It works in rounds. Each prices every edge, then collapses the cheapest ones, moving no vertex twice.
"""

from typing import Any

import numpy as np
from scipy import sparse

from nerfkiln.export import triangles
from nerfkiln.kernels.warp_setup import wp

# Weights of the squared distance that a vertex slides, against that by which it leaves the surface.
_EVENNESS = 2e-4  # keeps flat parts from becoming slivers
_BORDER = 4.0
_SHARE_OF_EDGES = 0.2  # that a round may try
_LEAST_AGREEMENT = wp.constant(wp.float64(0.3))  # cosine between a face's normals before and after


@wp.struct
class Surface:
    points: wp.array(dtype=wp.vec3d)
    quadrics: wp.array(dtype=wp.mat44d)
    faces: wp.array2d(dtype=int)  # a removed one starts with -1
    fan_starts: wp.array(dtype=int)  # by vertex, into fans
    fans: wp.array(dtype=int)  # the faces round each vertex when the round began
    on_border: wp.array(dtype=wp.bool)
    moved: wp.array(dtype=wp.bool)
    marks: wp.array(dtype=int)


@wp.func
def _lifted(point: wp.vec3d) -> wp.vec4d:
    return wp.vec4d(point[0], point[1], point[2], wp.float64(1.0))


@wp.func
def _best_place(q: wp.mat44d) -> wp.vec3d:
    bowl = wp.mat33d(q[0, 0], q[0, 1], q[0, 2], q[1, 0], q[1, 1], q[1, 2], q[2, 0], q[2, 1], q[2, 2])
    size = wp.trace(bowl)
    return -(wp.inverse(bowl / size) * wp.vec3d(q[0, 3], q[1, 3], q[2, 3])) / size


@wp.kernel
def _gather_quadrics(surface: Surface, stiffness: wp.array(dtype=wp.float64)):
    vertex = wp.tid()
    here = surface.points[vertex]
    total = wp.mat44d()
    area = wp.float64(1.0e-12)
    for slot in range(surface.fan_starts[vertex], surface.fan_starts[vertex + 1]):
        face = surface.fans[slot]
        first = surface.points[surface.faces[face, 0]]
        across = wp.cross(
            surface.points[surface.faces[face, 1]] - first, surface.points[surface.faces[face, 2]] - first
        )
        normal = wp.normalize(across)
        plane = wp.vec4d(normal[0], normal[1], normal[2], -wp.dot(normal, here))
        total += wp.length(across) * wp.outer(plane, plane)
        area += wp.length(across)
    for axis in range(3):
        plane = wp.vec4d()
        plane[axis] = wp.float64(1.0)
        plane[3] = -here[axis]
        total += area * stiffness[vertex] * wp.outer(plane, plane)
    surface.quadrics[vertex] = total


@wp.kernel
def _price(surface: Surface, edges: wp.array2d(dtype=int), costs: wp.array(dtype=float)):
    quadric = surface.quadrics[edges[wp.tid(), 0]] + surface.quadrics[edges[wp.tid(), 1]]
    place = _lifted(_best_place(quadric))
    costs[wp.tid()] = float(wp.dot(place, quadric * place))


@wp.func
def _has(surface: Surface, face: int, vertex: int) -> bool:
    return surface.faces[face, 0] == vertex or surface.faces[face, 1] == vertex or surface.faces[face, 2] == vertex


@wp.func
def _keeps_topology(surface: Surface, a: int, b: int, mark: int) -> bool:
    """The ends may share no neighbour but the far corners of the edge's own faces."""
    own = wp.int32(0)
    others = wp.int32(0)
    shared = wp.int32(0)
    for slot in range(surface.fan_starts[a], surface.fan_starts[a + 1]):
        face = surface.fans[slot]
        if surface.faces[face, 0] >= 0:
            own += int(_has(surface, face, b))
            others += 1
            for corner in range(3):
                surface.marks[surface.faces[face, corner]] = mark
    for slot in range(surface.fan_starts[b], surface.fan_starts[b + 1]):
        face = surface.fans[slot]
        if surface.faces[face, 0] >= 0:
            others += 1
            for corner in range(3):
                vertex = surface.faces[face, corner]
                if surface.marks[vertex] == mark and vertex != a and vertex != b:
                    surface.marks[vertex] = -1
                    shared += 1
    pinches = own == 2 and surface.on_border[a] and surface.on_border[b]
    return shared == own and others - 2 * own > own and not pinches


@wp.func
def _folds(surface: Surface, vertex: int, partner: int, place: wp.vec3d) -> bool:
    for slot in range(surface.fan_starts[vertex], surface.fan_starts[vertex + 1]):
        face = surface.fans[slot]
        if surface.faces[face, 0] >= 0 and not _has(surface, face, partner):
            corner = int(surface.faces[face, 1] == vertex) + 2 * int(surface.faces[face, 2] == vertex)
            left = surface.points[surface.faces[face, (corner + 1) % 3]]
            side = surface.points[surface.faces[face, (corner + 2) % 3]] - left
            before = wp.normalize(wp.cross(side, surface.points[vertex] - left))
            if wp.dot(before, wp.normalize(wp.cross(side, place - left))) < _LEAST_AGREEMENT:
                return True
    return False


@wp.kernel
def _collapse(surface: Surface, edges: wp.array2d(dtype=int), surplus: int):
    """One thread goes through the edges in their order, until `surplus` faces are gone."""
    removed = wp.int32(0)
    for index in range(edges.shape[0]):
        if removed >= surplus:
            return
        a = edges[index, 0]
        b = edges[index, 1]
        if surface.moved[a] or surface.moved[b]:
            continue
        quadric = surface.quadrics[a] + surface.quadrics[b]
        place = _best_place(quadric)
        if not _keeps_topology(surface, a, b, index) or _folds(surface, a, b, place) or _folds(surface, b, a, place):
            continue
        for slot in range(surface.fan_starts[b], surface.fan_starts[b + 1]):
            face = surface.fans[slot]
            if surface.faces[face, 0] >= 0 and _has(surface, face, a):
                surface.faces[face, 0] = -1
                removed += 1
            for corner in range(3):
                if surface.faces[face, corner] == b:
                    surface.faces[face, corner] = a
        surface.points[a] = place
        surface.quadrics[a] = quadric
        surface.on_border[a] = surface.on_border[a] or surface.on_border[b]
        surface.moved[a] = True
        surface.moved[b] = True


def simplified(
    vertices: np.ndarray, faces: np.ndarray, target: int, detail: np.ndarray | float = 0.0
) -> triangles.Triangles:
    """The mesh with `target` faces, or as few as its topology allows. Where `detail` (0 to 1) is high, more stay."""
    if len(faces) <= target:
        return vertices, faces
    origin, scale = vertices.mean(0), 100 / np.ptp(vertices, axis=0).max()
    points, quadrics = (vertices - origin) * scale, np.empty((len(vertices), 4, 4))
    links = triangles.neighbours(len(vertices), faces)
    on_border = np.asarray((links == 1).sum(1)).ravel() > 0
    stiffness = _view(_EVENNESS + detail + _BORDER * on_border, wp.float64)
    share = _SHARE_OF_EDGES
    while len(faces) > target:
        faces = np.array(faces, np.int32)
        surface = _surface(points, quadrics, faces, on_border)
        if stiffness is not None:
            wp.launch(_gather_quadrics, len(points), [surface, stiffness], device="cpu")
            stiffness = None
        edges = np.stack([faces.ravel(), faces[:, [1, 2, 0]].ravel()], 1)
        edges = edges[(edges[:, 0] < edges[:, 1]) | on_border[edges[:, 0]]]
        costs = np.empty(len(edges), np.float32)
        wp.launch(_price, len(edges), [surface, _view(edges, int), _view(costs, float)], device="cpu")
        cheapest = np.argpartition(costs, int(share * (len(edges) - 1)))[: 1 + int(share * (len(edges) - 1))]
        queue = edges[cheapest[np.argsort(costs[cheapest])]]
        wp.launch(_collapse, 1, [surface, _view(queue, int), len(faces) - target], device="cpu")
        kept = faces[:, 0] >= 0
        if kept.all() and share == 1:
            break
        # Cheap edges that may not collapse pile up at the head of the queue.
        share = min(1.0, 2 * share) if kept.mean() > 0.97 else share
        faces = faces[kept]
    return triangles.compact(points / scale + origin, faces)


def _surface(points: np.ndarray, quadrics: np.ndarray, faces: np.ndarray, on_border: np.ndarray) -> Any:
    corners = (np.ones(faces.size, bool), faces.ravel(), np.arange(0, faces.size + 1, 3))
    fans = sparse.csr_matrix(corners, (len(faces), len(points))).tocsc()
    surface = Surface()
    surface.points, surface.quadrics = _view(points, wp.vec3d), _view(quadrics, wp.mat44d)
    surface.faces, surface.on_border = _view(faces, int), _view(on_border, wp.bool)
    surface.fan_starts, surface.fans = (_view(array.astype(np.int32), int) for array in (fans.indptr, fans.indices))
    surface.moved = wp.zeros(len(points), wp.bool, device="cpu")
    surface.marks = wp.full(len(points), -1, int, device="cpu")
    return surface


def _view(array: np.ndarray, kind: Any) -> Any:
    """The same memory, so that kernels change the array itself."""
    return wp.array(array, kind, device="cpu", copy=False)
