# mypy: ignore-errors
"""The Warp kernels of edge collapse. They run on the CPU, in double precision."""

from nerfkiln.compute.warp_setup import wp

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
def gather_quadrics(surface: Surface, stiffness: wp.array(dtype=wp.float64)):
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
def price(surface: Surface, edges: wp.array2d(dtype=int), costs: wp.array(dtype=float)):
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
def collapse(surface: Surface, edges: wp.array2d(dtype=int), surplus: int):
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
