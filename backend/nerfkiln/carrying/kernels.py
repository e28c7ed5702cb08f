# mypy: ignore-errors
"""Warp's kernels for a posed figure, on the CPU: how it is turned, its shadow maps, and the poses of its points."""

from nerfkiln.compute.warp import wp
from nerfkiln.scene.views import BRIGHTEST

TIME_WAVES = 5
SOLID = 255  # the solidity of a triangle that has no holes
UNCOVERED = -1e9  # in a shadow map
_CLEARANCE = 1.6  # texels above its surface, from where a point looks for shadows: more than a texel's diagonal
_MIRROR_CLEARANCE = 0.002  # of the figure's radius. A smooth normal may reflect a ray into its own facet
_DARKEST_SHADE = 0.05  # added before its logarithm is taken
_TINY = 1e-12


@wp.struct
class RestShape:
    """A *fan* is the corners round one vertex that share their normal."""

    triangles: wp.array[wp.vec3i]  # their vertices
    fans: wp.array[wp.vec3i]  # of each triangle's corners
    angles: wp.array[wp.vec3]  # at those corners
    solidity: wp.array[wp.uint8]  # the share of each triangle that is no hole, in `SOLID`
    edges: wp.array[wp.vec2i]  # for each fan: its vertex, and a neighbour
    normals: wp.array[wp.vec3]  # for each fan
    places: wp.array[wp.vec3]  # of the vertices, in the shader's grid
    lift: float  # see `place_of`


@wp.struct
class ShadowMaps:
    """Each holds, for a square of texels round the figure, how far towards its lamp the figure reaches."""

    axes: wp.array[wp.mat33]  # for each lamp, as rows: across, down, and towards it
    light: wp.array[wp.vec3]
    shares: wp.array[float]  # of all directions
    sizes: wp.array[int]  # texels along a side
    firsts: wp.array[int]  # texel of each map
    texels: wp.array[float]
    centre: wp.vec3  # of a ball round the figure
    radius: float


@wp.kernel
def add_normals(first: int, rest: RestShape, vertices: wp.array[wp.vec3], sums: wp.array[wp.vec3]):
    """Each triangle's to its fans', by angle as Blender does. On one thread."""
    face = first + wp.tid()
    corners = rest.triangles[face]
    start = vertices[corners[0]]
    normal = wp.normalize(wp.cross(vertices[corners[1]] - start, vertices[corners[2]] - start))
    for corner in range(3):
        fan = rest.fans[face][corner]
        sums[fan] = sums[fan] + rest.angles[face][corner] * normal


@wp.kernel
def find_turns(
    first: int,
    rest: RestShape,
    vertices: wp.array[wp.vec3],
    sums: wp.array[wp.vec3],
    at_rest: wp.array[wp.quat],
    turns: wp.array[wp.quat],
):
    """From each fan's frame `at_rest` to that of its summed normal and its edge. A collapsed fan does not turn."""
    fan = first + wp.tid()
    normal = wp.normalize(sums[fan])
    across = wp.normalize(wp.cross(normal, vertices[rest.edges[fan][1]] - vertices[rest.edges[fan][0]]))
    turns[fan] = wp.quat_identity()
    if wp.length_sq(across) > 0.5:
        frame = wp.quat_from_matrix(wp.matrix_from_cols(wp.cross(across, normal), across, normal))
        turns[fan] = frame * wp.quat_inverse(at_rest[fan])


@wp.func
def _on_map(axes: wp.mat33, size: int, radius: float, offset: wp.vec3):
    """In texels, whose centres are whole numbers."""
    middle = 0.5 * float(size - 1)
    return axes * offset * (0.5 * float(size) / radius) + wp.vec3(middle, middle, 0.0)


@wp.func
def _area(a: wp.vec3, b: wp.vec3, x: float, y: float):
    return (a[0] - x) * (b[1] - y) - (a[1] - y) * (b[0] - x)


@wp.kernel
def draw_shadows(first: int, rest: RestShape, corners: wp.array[wp.vec3], maps: ShadowMaps):
    """A lamp's whole map. A triangle with holes covers only its share of the texels, which are chosen by chance."""
    lamp = first + wp.tid()
    axes, size, start = maps.axes[lamp], maps.sizes[lamp], maps.firsts[lamp]
    last = float(size - 1)
    for face in range(rest.triangles.shape[0]):
        a = _on_map(axes, size, maps.radius, corners[3 * face] - maps.centre)
        b = _on_map(axes, size, maps.radius, corners[3 * face + 1] - maps.centre)
        c = _on_map(axes, size, maps.radius, corners[3 * face + 2] - maps.centre)
        low, high = wp.min(wp.min(a, b), c), wp.max(wp.max(a, b), c)
        left, right = int(wp.ceil(wp.clamp(low[0], 0.0, last))), int(wp.clamp(high[0], 0.0, last))
        top, bottom = int(wp.ceil(wp.clamp(low[1], 0.0, last))), int(wp.clamp(high[1], 0.0, last))
        whole, solidity = _area(a, b, c[0], c[1]), int(rest.solidity[face])
        if left > right or top > bottom or wp.abs(whole) < _TINY:
            continue
        inverse = 1.0 / whole
        for row in range(wp.max(top, 0), wp.min(bottom + 1, size)):
            for column in range(wp.max(left, 0), wp.min(right + 1, size)):
                x, y = float(column), float(row)
                u, v = _area(b, c, x, y) * inverse, _area(c, a, x, y) * inverse
                if u >= 0.0 and v >= 0.0 and u + v <= 1.0:
                    texel = start + row * size + column
                    if solidity == SOLID or wp.randf(wp.rand_init(face, texel)) * float(SOLID) < float(solidity):
                        maps.texels[texel] = wp.max(maps.texels[texel], u * a[2] + v * b[2] + (1.0 - u - v) * c[2])


@wp.func
def _lit_share(maps: ShadowMaps, lamp: int, offset: wp.vec3, normal: wp.vec3):
    """Of the four texels round a point, bilinearly."""
    size = maps.sizes[lamp]
    at = _on_map(maps.axes[lamp], size, maps.radius, offset + normal * (2.0 * _CLEARANCE * maps.radius / float(size)))
    column, row = wp.clamp(int(at[0]), 0, size - 2), wp.clamp(int(at[1]), 0, size - 2)
    across, down = wp.clamp(at[0] - float(column), 0.0, 1.0), wp.clamp(at[1] - float(row), 0.0, 1.0)
    texel = maps.firsts[lamp] + row * size + column
    reaches = wp.vec4(
        maps.texels[texel], maps.texels[texel + 1], maps.texels[texel + size], maps.texels[texel + size + 1]
    )
    upper = wp.lerp(float(reaches[0] < at[2]), float(reaches[1] < at[2]), across)
    return wp.lerp(upper, wp.lerp(float(reaches[2] < at[2]), float(reaches[3] < at[2]), across), down)


@wp.func
def _blend(a: wp.vec3, b: wp.vec3, c: wp.vec3, weights: wp.vec2):
    return weights[0] * a + weights[1] * b + (1.0 - weights[0] - weights[1]) * c


@wp.func
def _side(corners: wp.array[wp.vec3], face: int, direction: wp.vec3):
    """1 where a ray meets the front, and otherwise -1."""
    start = corners[3 * face]
    front = wp.cross(corners[3 * face + 1] - start, corners[3 * face + 2] - start)
    return wp.where(wp.dot(front, direction) > 0.0, -1.0, 1.0)


@wp.kernel
def place_of(
    first: int,
    rest: RestShape,
    corners: wp.array[wp.vec3],
    faces: wp.array[int],
    weights: wp.array[wp.vec2],
    directions: wp.array[wp.vec3],
    places: wp.array[wp.vec3],
):
    """In the shader's grid. Each is lifted off the side that is seen, so that the two sides of a sheet, and surfaces
    that touch at rest, have cells of their own."""
    row = first + wp.tid()
    face = faces[row]
    vertices, fans = rest.triangles[face], rest.fans[face]
    on = _blend(rest.places[vertices[0]], rest.places[vertices[1]], rest.places[vertices[2]], weights[row])
    normal = _blend(rest.normals[fans[0]], rest.normals[fans[1]], rest.normals[fans[2]], weights[row])
    places[row] = on + rest.lift * _side(corners, face, directions[row]) * normal


@wp.kernel
def pose_of(
    first: int,
    rest: RestShape,
    corners: wp.array[wp.vec3],
    turns: wp.array[wp.quat],
    mesh: wp.uint64,
    maps: ShadowMaps,
    path_centre: wp.vec3,
    path_scale: wp.vec3,
    waves: wp.array[float],
    faces: wp.array[int],
    weights: wp.array[wp.vec2],
    directions: wp.array[wp.vec3],
    poses: wp.array2d[wp.vec4],
):
    """As shading/poses.py has them. The cues are the normal and how open the point lies; its place along the path and
    its shade; how much the figure hides of a narrow, a wide and a mirror's reflection; and the waves of time."""
    row = first + wp.tid()
    face, direction = faces[row], directions[row]
    shares = wp.vec3(weights[row][0], weights[row][1], 1.0 - weights[row][0] - weights[row][1])
    fans = rest.fans[face]
    turn, normal = wp.quat(), wp.vec3()
    for corner in range(3):
        own = turns[fans[corner]]
        turn += own * (shares[corner] * wp.where(wp.dot(own, turns[fans[0]]) < 0.0, -1.0, 1.0))
        normal += shares[corner] * wp.quat_rotate(own, rest.normals[fans[corner]])
    turn, normal = wp.normalize(turn), wp.normalize(normal) * _side(corners, face, direction)
    point = _blend(corners[3 * face], corners[3 * face + 1], corners[3 * face + 2], weights[row])
    reflected = direction - 2.0 * wp.dot(direction, normal) * normal
    mirrored = wp.mesh_query_ray(mesh, point + _MIRROR_CLEARANCE * maps.radius * normal, reflected, 2.0 * maps.radius)
    hidden = 0.0
    if mirrored.result:
        hidden = float(rest.solidity[mirrored.face]) / float(SOLID)

    light, lit, unshadowed = wp.vec3(), wp.vec4(_TINY), wp.vec4(_TINY)
    for lamp in range(maps.axes.shape[0]):
        towards = maps.axes[lamp][2]
        cosine = wp.dot(towards, normal)
        if cosine > 0.0:
            share, colour = _lit_share(maps, lamp, point - maps.centre, normal), maps.light[lamp]
            light += share * cosine * colour
            near = 0.5 + 0.5 * wp.dot(towards, reflected)
            near = near * near * near * near
            wide = near * near * near * near  # the 16th power, and then the 64th
            power = (colour[0] + colour[1] + colour[2]) * cosine
            measures = wp.vec4(maps.shares[lamp] * cosine, power, power * wide * wide * wide * wide, power * wide)
            lit += share * measures
            unshadowed += measures
    seen, along = wp.cw_div(lit, unshadowed), wp.cw_mul(point - path_centre, path_scale)
    light = wp.min(light, wp.vec3(BRIGHTEST))
    poses[row, 0] = wp.vec4(turn[0], turn[1], turn[2], turn[3])
    poses[row, 1] = wp.vec4(light[0], light[1], light[2], 0.0)
    poses[row, 2] = wp.vec4()
    poses[row, 3] = wp.vec4(normal[0], normal[1], normal[2], 3.0 * (1.0 - seen[0]))
    poses[row, 4] = wp.vec4(along[0], along[1], along[2], wp.log(seen[1] + _DARKEST_SHADE))
    poses[row, 5] = wp.vec4(2.0 * (1.0 - seen[2]), 2.0 * (1.0 - seen[3]), hidden, waves[0])
    poses[row, 6] = wp.vec4(waves[1], waves[2], waves[3], waves[4])
