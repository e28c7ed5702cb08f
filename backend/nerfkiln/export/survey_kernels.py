"""Warp kernels that look a point up in every view of a survey. They run on the CPU, where meshes are made.

Lengths are in the survey's own units. A view looks down +Z with Y down, and a depth of 0 means that it saw nothing.
"""

# To Warp, float(...) declares a variable, where a bare number would be a constant.
# ruff: noqa: UP018

from nerfkiln.kernels.warp_setup import wp

# Against the weight of 1 that a view has when it faces the surface squarely.
_FREE_WEIGHT = wp.constant(0.25)
_HIDDEN_WEIGHT = wp.constant(0.004)
# Neighbouring pixels whose depths differ by more pixel widths than this show different surfaces.
_STEEPEST = wp.constant(6.0)


@wp.struct
class View:
    eye: wp.vec3
    to_camera: wp.mat33
    focal: float
    centre: wp.vec2
    width: int
    height: int
    first: int  # where its pixels start in the survey's arrays


@wp.func
def place(view: View, point: wp.vec3) -> wp.vec3:
    """Pixel coordinates, with centres on whole numbers, and depth. The depth is -1 outside the picture."""
    local = view.to_camera * (point - view.eye)
    if local[2] < 1.0e-6:
        return wp.vec3(0.0, 0.0, -1.0)
    zoom = view.focal / local[2]
    u = view.centre[0] + local[0] * zoom - 0.5
    v = view.centre[1] + local[1] * zoom - 0.5
    if u < 0.0 or v < 0.0 or u >= float(view.width - 1) or v >= float(view.height - 1):
        return wp.vec3(0.0, 0.0, -1.0)
    return wp.vec3(u, v, local[2])


@wp.func
def or_far(depth: float) -> float:
    return wp.where(depth > 0.0, depth, 1.0e9)


@wp.kernel
def signed_distance(
    views: wp.array(dtype=View),
    depth: wp.array(dtype=float),
    band: float,
    points: wp.array(dtype=wp.vec3),
    result: wp.array(dtype=float),
):
    """The views' vote on the distance to the surface, in bands: 1 in open space, -1 where nothing was seen."""
    point = points[wp.tid()]
    total = float(-1.0e-6)
    weights = float(1.0e-6)
    for index in range(views.shape[0]):
        view = views[index]
        at = place(view, point)
        z = at[2]
        if z < 0.0:
            continue
        pixel = view.first + int(at[1]) * view.width + int(at[0])
        d00 = or_far(depth[pixel])
        d10 = or_far(depth[pixel + 1])
        d01 = or_far(depth[pixel + view.width])
        d11 = or_far(depth[pixel + view.width + 1])
        nearest = wp.min(wp.min(d00, d10), wp.min(d01, d11))
        farthest = wp.max(wp.max(d00, d10), wp.max(d01, d11))
        vote = float(0.0)
        weight = float(0.0)
        if nearest - z > 2.0 * band:
            vote = 1.0
            weight = _FREE_WEIGHT
        elif z - farthest > 2.0 * band:
            # A faint vote, so that one ray through a pinhole does not bore a tunnel.
            vote = -1.0
            weight = _HIDDEN_WEIGHT
        elif farthest - nearest < _STEEPEST * z / view.focal:
            s = at[0] - wp.floor(at[0])
            t = at[1] - wp.floor(at[1])
            seen = wp.lerp(wp.lerp(d00, d10, s), wp.lerp(d01, d11, s), t)
            du = 0.5 * (d10 + d11 - d00 - d01)
            dv = 0.5 * (d01 + d11 - d00 - d10)
            off_axis = (at[0] - view.centre[0]) * du + (at[1] - view.centre[1]) * dv
            # The distance to the surface's tangent plane, which unlike that along the ray is the same in every view.
            facing = seen / wp.length(wp.vec3(view.focal * du, view.focal * dv, seen + off_axis))
            gap = (seen - z) / band
            vote = wp.clamp(gap * facing, -1.0, 1.0)
            # What lies behind a surface is a guess, and the less sure the deeper it is.
            weight = wp.max(wp.min(facing, 1.0) * wp.clamp(1.5 + gap, 0.0, 1.0), _HIDDEN_WEIGHT)
        total += vote * weight
        weights += weight
    result[wp.tid()] = total / weights


@wp.kernel
def surface_colour(
    views: wp.array(dtype=View),
    depth: wp.array(dtype=float),
    colour: wp.array(dtype=wp.vec3h),
    tolerance: float,
    points: wp.array(dtype=wp.vec3),
    normals: wp.array(dtype=wp.vec3),
    result: wp.array(dtype=wp.vec4),
):
    """The sum of the colours in which views show a point, each weighted by the area it gives it, and of the weights."""
    point = points[wp.tid()]
    total = wp.vec4()
    for index in range(views.shape[0]):
        view = views[index]
        facing = wp.dot(normals[wp.tid()], wp.normalize(view.eye - point))
        if facing <= 0.0:
            continue
        at = place(view, point)
        if at[2] < 0.0:
            continue
        s = at[0] - wp.floor(at[0])
        t = at[1] - wp.floor(at[1])
        for down in range(2):
            for across in range(2):
                pixel = view.first + (int(at[1]) + down) * view.width + int(at[0]) + across
                if wp.abs(or_far(depth[pixel]) - at[2]) * wp.max(facing, 0.3) < tolerance:
                    weight = facing * wp.where(across == 1, s, 1.0 - s) * wp.where(down == 1, t, 1.0 - t)
                    seen = wp.vec3(colour[pixel])
                    total += weight * wp.vec4(seen[0], seen[1], seen[2], 1.0)
    result[wp.tid()] = total


@wp.kernel
def depth_behind(
    views: wp.array(dtype=View),
    depth: wp.array(dtype=float),
    points: wp.array(dtype=wp.vec3),
    result: wp.array2d(dtype=float),
):
    """How far a point lies behind the surface that each view shows; 0 in front of it, and 1e9 outside the picture."""
    for index in range(views.shape[0]):
        view = views[index]
        at = place(view, points[wp.tid()])
        behind = float(1.0e9)
        if at[2] > 0.0:
            pixel = view.first + int(at[1] + 0.5) * view.width + int(at[0] + 0.5)
            behind = wp.max(at[2] - or_far(depth[pixel]), 0.0)
        result[wp.tid(), index] = behind
