# mypy: ignore-errors
"""Warp kernels that look a point up in every view of a survey. They run on the CPU, where meshes are made.

Lengths are in the survey's own units. A view looks down +Z with Y down, and shows `FAR` where it saw nothing.
A thread takes a run of points through one view after another: neighbours then share cache lines and branches.
"""

from nerfkiln.compute.warp_setup import wp

FAR = wp.constant(1.0e9)
RUN = wp.constant(256)
# Against the weight of 1 that a view has when it faces the surface squarely.
_FREE_WEIGHT = wp.constant(0.25)
_HIDDEN_WEIGHT = wp.constant(0.01)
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
def _lesser(a: float, b: float) -> float:
    """One instruction, where `wp.min` takes care of NaN."""
    return wp.where(a < b, a, b)


@wp.func
def _greater(a: float, b: float) -> float:
    return wp.where(a > b, a, b)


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
def _distance_vote(view: View, depth: wp.array(dtype=float), band: float, point: wp.vec3) -> wp.vec2:
    """One view's vote times its weight, and that weight."""
    at = place(view, point)
    z = at[2]
    if z < 0.0:
        return wp.vec2()
    column = int(at[0])
    row = int(at[1])
    pixel = view.first + row * view.width + column
    d00 = depth[pixel]
    d10 = depth[pixel + 1]
    d01 = depth[pixel + view.width]
    d11 = depth[pixel + view.width + 1]
    nearest = _lesser(_lesser(d00, d10), _lesser(d01, d11))
    if nearest - z > 2.0 * band:
        return wp.vec2(_FREE_WEIGHT, _FREE_WEIGHT)
    farthest = _greater(_greater(d00, d10), _greater(d01, d11))
    if z - farthest > 2.0 * band:
        # A faint vote, so that one ray through a pinhole does not bore a tunnel.
        return wp.vec2(-_HIDDEN_WEIGHT, _HIDDEN_WEIGHT)
    if (farthest - nearest) * view.focal >= _STEEPEST * z:
        return wp.vec2()
    s = at[0] - float(column)
    seen = wp.lerp(wp.lerp(d00, d10, s), wp.lerp(d01, d11, s), at[1] - float(row))
    du = 0.5 * (d10 + d11 - d00 - d01)
    dv = 0.5 * (d01 + d11 - d00 - d10)
    off_axis = (at[0] - view.centre[0]) * du + (at[1] - view.centre[1]) * dv
    # The distance to the surface's tangent plane, which unlike that along the ray is the same in every view.
    facing = seen / wp.length(wp.vec3(view.focal * du, view.focal * dv, seen + off_axis))
    gap = (seen - z) / band
    # What lies behind a surface is a guess, and the less sure the deeper it is.
    weight = _greater(_lesser(facing, 1.0) * _lesser(1.5 + gap, 1.0), _HIDDEN_WEIGHT)
    return wp.vec2(weight * _greater(_lesser(gap * facing, 1.0), -1.0), weight)


@wp.kernel
def signed_distance(
    views: wp.array(dtype=View),
    depth: wp.array(dtype=float),
    band: float,
    points: wp.array(dtype=wp.vec3),
    sums: wp.array(dtype=wp.vec2),
):
    """Add up the views' weighted votes on the distance to the surface, in bands, and their weights."""
    for index in range(views.shape[0]):
        view = views[index]
        for row in range(RUN * wp.tid(), wp.min(RUN * (wp.tid() + 1), points.shape[0])):
            sums[row] = sums[row] + _distance_vote(view, depth, band, points[row])


@wp.kernel
def surface_colour(
    views: wp.array(dtype=View),
    depth: wp.array(dtype=float),
    colour: wp.array(dtype=wp.vec3h),
    tolerance: float,
    points: wp.array(dtype=wp.vec3),
    normals: wp.array(dtype=wp.vec3),
    sums: wp.array(dtype=wp.vec4),
    slanted: wp.array(dtype=wp.vec4),
    squares: wp.array(dtype=float),
):
    """Add up the colours in which views show a point, each weighted by the area it gives it, and the weights.

    `slanted` takes the same times each view's slant, (1 - cosine)², and `squares` the weights times its square.
    """
    for index in range(views.shape[0]):
        view = views[index]
        for row in range(RUN * wp.tid(), wp.min(RUN * (wp.tid() + 1), points.shape[0])):
            sight = view.eye - points[row]
            facing = wp.dot(normals[row], sight)
            if facing <= 0.0:
                continue
            at = place(view, points[row])
            if at[2] < 0.0:
                continue
            facing /= wp.length(sight)
            s = at[0] - float(int(at[0]))
            t = at[1] - float(int(at[1]))
            total = wp.vec4()
            for down in range(2):
                for across in range(2):
                    pixel = view.first + (int(at[1]) + down) * view.width + int(at[0]) + across
                    if wp.abs(depth[pixel] - at[2]) * _greater(facing, 0.3) < tolerance:
                        weight = facing * wp.where(across == 1, s, 1.0 - s) * wp.where(down == 1, t, 1.0 - t)
                        seen = wp.vec3(colour[pixel])
                        total += weight * wp.vec4(seen[0], seen[1], seen[2], 1.0)
            slant = (1.0 - facing) * (1.0 - facing)
            sums[row] = sums[row] + total
            slanted[row] = slanted[row] + slant * total
            squares[row] = squares[row] + slant * slant * total[3]


@wp.kernel
def depth_behind(
    views: wp.array(dtype=View),
    depth: wp.array(dtype=float),
    points: wp.array(dtype=wp.vec3),
    result: wp.array2d(dtype=float),
):
    """How far a point lies behind the surface that each view shows; 0 in front of it, and `FAR` outside the picture."""
    for index in range(views.shape[0]):
        view = views[index]
        for row in range(RUN * wp.tid(), wp.min(RUN * (wp.tid() + 1), points.shape[0])):
            at = place(view, points[row])
            result[row, index] = FAR
            if at[2] > 0.0:
                pixel = view.first + int(at[1] + 0.5) * view.width + int(at[0] + 0.5)
                result[row, index] = _greater(at[2] - depth[pixel], 0.0)
