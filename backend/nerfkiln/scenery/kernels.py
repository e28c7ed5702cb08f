# mypy: ignore-errors
"""Warp's kernels for a block's triangles, on the CPU. Places and lengths are in its model space."""

from nerfkiln.compute.warp import wp
from nerfkiln.datasets.scenery import CUT_OUT, POLISHED, SHADOWLESS
from nerfkiln.optics.casting import HAIR
from nerfkiln.scene.views import BRIGHTEST

LAYERS = 4  # that a pixel tells of: the surface that it shows, and the first holes on its way there
NOTHING, PIERCED = -1, -2  # in place of the surface: see `follow_pixels`
LOWEST_DEPTH, DEPTH_RANGE = -1.0, 4.0  # of a shadow map, in its widths towards the sun
_MOST_PASSED = 48
_DEPTH_SLACK = 0.5  # pixel widths by which a depth may lie off its triangle, and as much again for each unit of slope
_LEAST_COSINE = 0.15  # limits that slope. At a flatter angle, a ray that passes may only have missed the outline
_NEAR = 0.05  # sides. A nearer caster's shadow is sharper than the map, so a ray looks for it
_CLEARANCE, _MOST_SHADOW_PASSED = 5 * HAIR, 3
_SEARCH = 4  # texels between the places that are searched for casters
_TAPS = 6  # places round a point, over which its shadow is filtered
_PENUMBRA = 0.5  # of the sun's angle, as the probe blurs it
_CREASE, _OWN_SURFACE = 1.5, 0.9  # lifts above a point, and the share of that within which other surfaces are sought
_FARTHEST_REFLECTED, _DARKEST_REFLECTED = 3.0, 0.05


@wp.struct
class Sun:
    """See shadows.py."""

    depths: wp.array2d[wp.uint16]
    axes: wp.mat33
    centre: wp.vec3
    texels_a_side: float
    depth_step: float  # texels
    angle: float


@wp.struct
class Mesh:
    tree: wp.uint64
    normals: wp.array[wp.vec3]  # three for each triangle
    paints: wp.array[int]  # of each triangle
    traits: wp.array[wp.uint8]  # likewise
    tints: wp.array[wp.vec3]  # of each paint
    codes: wp.array[wp.vec3]  # likewise: values that stand for its material
    towards: wp.array[wp.vec3]  # each lamp. The first is the brightest
    light: wp.array[wp.vec3]
    sun: Sun  # that one's shadows
    lift: float


@wp.kernel
def follow_pixels(
    first: int,
    mesh: Mesh,
    starts: wp.array[wp.vec3],
    directions: wp.array[wp.vec3],
    spans: wp.array[wp.vec3],
    faces: wp.array2d[int],
    weights: wp.array2d[wp.vec2],
):
    """A span is the length to the pixel's depth, that to the end of the block, and the pixel's width.

    The first of `faces` becomes the triangle that the pixel shows, and the others those whose holes it looks through.
    If it looks through one that can have none, the first is `PIERCED` less that one's number.
    """
    row = first + wp.tid()
    direction, span = directions[row], spans[row]
    gone, holes = float(0.0), int(0)  # noqa: UP018, RUF046
    for _ in range(_MOST_PASSED):
        hit = wp.mesh_query_ray(mesh.tree, starts[row] + gone * direction, direction, span[1] - gone)
        if not hit.result:
            break
        gone += hit.t
        cosine = wp.min(wp.abs(wp.dot(hit.normal, direction)), 1.0)
        slack = _DEPTH_SLACK * span[2] * (1.0 + wp.sqrt(1.0 - cosine * cosine) / wp.max(cosine, _LEAST_COSINE))
        if gone > span[0] + slack:
            break
        if gone > span[0] - slack:
            faces[row, 0] = hit.face
            weights[row, 0] = wp.vec2(hit.u, hit.v)
            break
        if int(mesh.traits[hit.face]) & CUT_OUT == 0:
            if cosine > _LEAST_COSINE:
                faces[row, 0] = PIERCED - hit.face
            break
        if cosine > _LEAST_COSINE and holes + 1 < LAYERS:
            holes += 1
            faces[row, holes] = hit.face
            weights[row, holes] = wp.vec2(hit.u, hit.v)
        gone += HAIR


@wp.func
def _front(mesh: Mesh, face: int, direction: wp.vec3):
    """The triangle's own normal, on the side that a ray meets."""
    normal = wp.mesh_eval_face_normal(mesh.tree, face)
    return normal * wp.where(wp.dot(normal, direction) > 0.0, -1.0, 1.0)


@wp.func
def _normal(mesh: Mesh, face: int, at: wp.vec2, front: wp.vec3):
    """For shading, on the side that a ray meets."""
    blend = at[0] * mesh.normals[3 * face] + at[1] * mesh.normals[3 * face + 1]
    normal = wp.normalize(blend + (1.0 - at[0] - at[1]) * mesh.normals[3 * face + 2])
    return normal * wp.where(wp.dot(normal, front) < 0.0, -1.0, 1.0)


@wp.kernel
def place_of(
    first: int,
    mesh: Mesh,
    faces: wp.array[int],
    weights: wp.array[wp.vec2],
    directions: wp.array[wp.vec3],
    places: wp.array[wp.vec3],
):
    """In the shader's grid. Each is lifted off the side that is seen, so that a sheet's sides have their own cells."""
    row = first + wp.tid()
    face, at = faces[row], weights[row]
    normal = _normal(mesh, face, at, _front(mesh, face, directions[row]))
    place = wp.mesh_eval_position(mesh.tree, face, at[0], at[1]) + mesh.lift * normal
    places[row] = wp.min(wp.max(place + wp.vec3(0.5), wp.vec3(0.0)), wp.vec3(1.0))


@wp.func
def _caster(sun: Sun, at: wp.vec3, slope: wp.vec2, column: int, row: int):
    """By how many texels that one's surface is nearer to the sun than the plane through `at` is, or 0 if not by far."""
    last = sun.depths.shape[0] - 1
    depth = float(sun.depths[wp.clamp(row, 0, last), wp.clamp(column, 0, last)]) * sun.depth_step
    depth += LOWEST_DEPTH * float(last + 1)
    distance = depth - at[2] - slope[0] * (float(column) - at[0]) - slope[1] * (float(row) - at[1])
    return wp.where(distance > _NEAR / 2.0 * sun.texels_a_side, distance, 0.0)


@wp.func
def _shaded(sun: Sun, at: wp.vec3, slope: wp.vec2, x: float, y: float):
    """Of the four texels round a place on the map, bilinearly."""
    column, row = int(x), int(y)
    across, down = x - float(column), y - float(row)
    upper = wp.lerp(
        float(_caster(sun, at, slope, column, row) > 0.0), float(_caster(sun, at, slope, column + 1, row) > 0.0), across
    )
    lower = wp.lerp(
        float(_caster(sun, at, slope, column, row + 1) > 0.0),
        float(_caster(sun, at, slope, column + 1, row + 1) > 0.0),
        across,
    )
    return wp.lerp(upper, lower, down)


@wp.func
def _far_shadow(sun: Sun, point: wp.vec3, front: wp.vec3):
    """How much of the sun is hidden. As in percentage-closer soft shadows (Fernando 2005), the further the caster is,
    the wider the map is filtered."""
    facing, middle = sun.axes * front, 0.5 * float(sun.depths.shape[0] - 1)
    at = sun.axes * (point - sun.centre) * sun.texels_a_side + wp.vec3(middle, middle, 0.0)
    slope = wp.vec2(facing[0], facing[1]) * (-1.0 / wp.max(facing[2], _LEAST_COSINE))
    distance, casters = 0.0, 0.0
    for down in range(-1, 2):
        for across in range(-1, 2):
            column, row = int(at[0] + 0.5) + _SEARCH * across, int(at[1] + 0.5) + _SEARCH * down
            found = _caster(sun, at, slope, column, row)
            distance += found
            casters += float(found > 0.0)
    shaded = _shaded(sun, at, slope, at[0], at[1])
    distance /= wp.max(casters, 1.0)
    if casters > 0.0 and (casters < 9.0 or shaded < 1.0):
        spacing = wp.clamp(_PENUMBRA * sun.angle * distance, 1.0, float(_SEARCH) - 1.0)
        for tap in range(_TAPS):
            turn = 2.0 * wp.pi * (float(tap) + 0.25) / float(_TAPS)
            shaded += _shaded(sun, at, slope, at[0] + spacing * wp.cos(turn), at[1] + spacing * wp.sin(turn))
        shaded /= float(_TAPS + 1)
    return shaded


@wp.func
def _is_in_near_shadow(mesh: Mesh, point: wp.vec3):
    """Of a triangle without holes."""
    gone = float(0.0)  # noqa: UP018
    for _ in range(_MOST_SHADOW_PASSED):
        hit = wp.mesh_query_ray(mesh.tree, point + gone * mesh.towards[0], mesh.towards[0], _NEAR - gone)
        if not hit.result:
            return False
        if int(mesh.traits[hit.face]) & (CUT_OUT | SHADOWLESS) == 0:
            return True
        gone += hit.t + HAIR
    return False


@wp.func
def _daylight(mesh: Mesh, point: wp.vec3, front: wp.vec3, normal: wp.vec3, is_exact: bool):
    """What a white matte surface gives back, with the sun's shadow alone; and last, how much of the sun is hidden."""
    light, cosine, shadow = wp.vec3(), wp.max(wp.dot(mesh.towards[0], normal), 0.0), 0.0
    for lamp in range(1, mesh.towards.shape[0]):
        light += wp.max(wp.dot(mesh.towards[lamp], normal), 0.0) * mesh.light[lamp]
    if mesh.sun.depths.shape[0] > 1 and cosine > 0.0:
        shadow = _far_shadow(mesh.sun, point, front)
        if is_exact and shadow < 1.0 and _is_in_near_shadow(mesh, point):
            shadow = 1.0
    light = wp.min(light + cosine * (1.0 - shadow) * mesh.light[0], wp.vec3(BRIGHTEST))
    return wp.vec4(light[0], light[1], light[2], shadow)


@wp.func
def _reflection(mesh: Mesh, point: wp.vec3, direction: wp.vec3):
    """Roughly the logarithm of the light that a ray finds, from a surface's tint; and last, 1 if it finds any."""
    hit = wp.mesh_query_ray(mesh.tree, point, direction, _FARTHEST_REFLECTED)
    if not hit.result:
        return wp.vec4()
    front, tint = _front(mesh, hit.face, direction), mesh.tints[mesh.paints[hit.face]]
    lit = _daylight(mesh, point + hit.t * direction, front, front, False)
    seen = wp.vec4(0.0, 0.0, 0.0, 1.0)
    for channel in range(3):
        seen[channel] = wp.log(tint[channel] * tint[channel] * lit[channel] + _DARKEST_REFLECTED) + 1.0
    return seen


@wp.func
def _closeness(mesh: Mesh, point: wp.vec3, front: wp.vec3):
    """0 if nothing is nearer to a place just above a point than the point is, and up to 1 in a crease."""
    above, reach = point + _CREASE * mesh.lift * front, _OWN_SURFACE * _CREASE * mesh.lift
    found = wp.mesh_query_point_no_sign(mesh.tree, above, reach)
    if not found.result:
        return 0.0
    return 1.0 - wp.length(above - wp.mesh_eval_position(mesh.tree, found.face, found.u, found.v)) / reach


@wp.kernel
def pose_of(
    first: int,
    mesh: Mesh,
    faces: wp.array[int],
    weights: wp.array[wp.vec2],
    directions: wp.array[wp.vec3],
    poses: wp.array2d[wp.vec4],
):
    """As shading/poses.py has them, with no turn. The cues are the normal and the sunlight; the tint and the shadow;
    the material's code and how deep a crease is; and what a polished surface reflects."""
    row = first + wp.tid()
    face, at, direction = faces[row], weights[row], directions[row]
    front, tint = _front(mesh, face, direction), mesh.tints[mesh.paints[face]]
    normal, point = _normal(mesh, face, at, front), wp.mesh_eval_position(mesh.tree, face, at[0], at[1])
    point += _CLEARANCE * front
    lit = _daylight(mesh, point, front, normal, True)
    sunlit = wp.max(wp.dot(mesh.towards[0], normal), 0.0) * (1.0 - lit[3])
    poses[row, 0] = wp.vec4(0.0, 0.0, 0.0, 1.0)
    poses[row, 1] = wp.vec4(lit[0], lit[1], lit[2], 0.0)
    poses[row, 2] = wp.vec4(tint[0], tint[1], tint[2], 0.0)
    poses[row, 3] = wp.vec4(normal[0], normal[1], normal[2], 2.0 * wp.sqrt(sunlit))
    poses[row, 4] = wp.vec4(tint[0], tint[1], tint[2], lit[3])
    code = mesh.codes[mesh.paints[face]]
    poses[row, 5] = wp.vec4(code[0], code[1], code[2], 2.0 * _closeness(mesh, point, front))
    poses[row, 6] = wp.vec4()
    if int(mesh.traits[face]) & POLISHED != 0:
        poses[row, 6] = _reflection(mesh, point, direction - 2.0 * wp.dot(direction, normal) * normal)
