# mypy: disable-error-code="arg-type, attr-defined, call-overload, index, operator, valid-type"
# (The types that Warp declares do not fit the code of its kernels.)
"""Edge collapse by quadric error (Garland and Heckbert 1997), in rounds: each prices every edge, then collapses the
cheapest ones, moving no vertex twice.

It is not a library's because of two needs. The topology must stay, so that a closed mesh stays closed and a thin part
is never pinched off. And each vertex needs a weight of its own, so that vertex colours keep their detail on flat parts.
fast-simplification and meshoptimizer tear thin parts; libigl has no weights, and takes several times as long.
"""

import numpy as np

from nerfkiln.compute.warp import struct_of, wp
from nerfkiln.core.geometry import normalised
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

    points: wp.array[wp.vec3d]
    quadrics: wp.array[wp.mat44d]
    faces: wp.array2d[int]  # a removed one starts with -1
    fan_starts: wp.array[int]  # by vertex, into fans
    fans: wp.array[int]  # the faces around each vertex when the round began
    on_border: wp.array[wp.bool]
    moved: wp.array[wp.bool]
    marks: wp.array[int]  # by vertex, scratch space for `_keeps_topology`


def simplified(
    vertices: np.ndarray, faces: np.ndarray, target: int, detail: np.ndarray | float = 0.0
) -> triangles.Triangles:
    """The mesh with `target` faces, or as few as its topology allows. `detail`, 0 to 1, stiffens a vertex."""
    origin, count = vertices.mean(0), len(vertices)
    points, faces = np.array(vertices - origin, float, order="C"), np.array(faces, np.int32, order="C")
    on_border = np.asarray((triangles.adjacency(count, faces) == 1).sum(1)).ravel() > 0
    quadrics = _quadrics(points, faces, _LEAST_STIFFNESS + detail + _BORDER_STIFFNESS * on_border)
    share = _SHARE_OF_EDGES
    while len(faces) > target:
        queue, fans = _cheapest_edges(quadrics, faces, on_border, share), triangles.incidence(count, faces).tocsr()
        mesh = struct_of(
            _Round,
            points=points,
            quadrics=quadrics,
            faces=faces,
            fan_starts=fans.indptr,
            fans=fans.indices,
            on_border=on_border,
            moved=np.zeros(count, bool),
            marks=np.full(count, -1, np.int32),
        )
        wp.launch(_collapse, 1, [mesh, queue, len(faces) - target], device="cpu")
        kept = faces[:, 0] >= 0
        faces = faces[kept]
        if kept.all() and share == 1:
            break
        if kept.mean() > _STALLED:  # Cheap edges that may not collapse pile up at the head of the queue.
            share = min(1.0, 2 * share)
    return triangles.compact(points + origin, faces)


def _quadrics(points: np.ndarray, faces: np.ndarray, stiffness: np.ndarray) -> np.ndarray:
    """(n, 4, 4). A vertex's gives the squared distances from its faces' planes and from itself, weighted by area."""
    fans, vectors = triangles.incidence(len(points), faces), triangles.area_vectors(points, faces)
    areas, normals = np.linalg.norm(vectors, axis=1), normalised(vectors)
    planes = np.column_stack([normals, -np.einsum("ij,ij->i", normals, points[faces[:, 0]])])
    of_faces = np.stack([fans @ ((areas * column)[:, None] * planes) for column in planes.T], 1)
    pins = np.dstack([np.tile(np.eye(3), (len(points), 1, 1)), -points])  # three planes through the vertex
    weights = stiffness * (fans @ areas + 1e-12 * areas.mean())
    return of_faces + weights[:, None, None] * (pins.transpose(0, 2, 1) @ pins)


def _cheapest_edges(quadrics: np.ndarray, faces: np.ndarray, on_border: np.ndarray, share: float) -> np.ndarray:
    """(k, 2) vertex indices, the cheapest first."""
    edges = np.stack([faces.ravel(), faces[:, [1, 2, 0]].ravel()], 1)
    edges = edges[(edges[:, 0] < edges[:, 1]) | on_border[edges[:, 0]]]  # An inner edge is listed in both directions.
    costs = np.empty(len(edges))
    wp.launch(_price, len(edges), [quadrics, edges, costs], device="cpu")
    last = int(share * (len(edges) - 1))
    cheapest = np.argpartition(costs, last)[: last + 1]
    return edges[cheapest[np.argsort(costs[cheapest])]]


@wp.func
def _best_place(quadric: wp.mat44d) -> wp.vec3d:
    """Where it is least. The stiffness in it keeps the matrix invertible."""
    size = wp.trace(quadric[:3, :3])
    return -(wp.inverse(quadric[:3, :3] / size) * quadric[:3, 3]) / size


@wp.kernel
def _price(quadrics: wp.array[wp.mat44d], edges: wp.array2d[int], costs: wp.array[wp.float64]) -> None:
    quadric = quadrics[edges[wp.tid(), 0]] + quadrics[edges[wp.tid(), 1]]
    costs[wp.tid()] = quadric[3, 3] + wp.dot(quadric[:3, 3], _best_place(quadric))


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
def _collapse(mesh: _Round, edges: wp.array2d[int], surplus: int) -> None:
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
