# mypy: ignore-errors
"""The kernels of `DepthFusion`, which documents them. They look points up in every depth map, on the CPU.

An item takes a run of points through one map after another: neighbours then share cache lines and branches.
"""

from nerfkiln.compute.warp import wp

FAR = wp.constant(1.0e9)  # the depth of a pixel that shows nothing
RUN = wp.constant(256)  # points

# The weights of a view's vote on a point, against the 1 that it has for a point on a surface that it faces squarely.
_FREE_WEIGHT = wp.constant(0.25)  # far in front of what it shows; less, so that a near miss does not erode an edge
_HIDDEN_WEIGHT = wp.constant(0.01)  # far behind; not 0, so that one ray through a pinhole does not bore a tunnel
# In truncation distances.
_VOTE_REACH = wp.constant(2.0)  # a point that is farther from the surface is simply free or hidden
_GUESS_DEPTH = wp.constant(1.5)  # what lies behind a surface is a guess, whose weight has faded out this deep

_STEEPEST = wp.constant(6.0)  # pixel widths: neighbours whose depths differ by more show different surfaces
_LEAST_FACING = wp.constant(0.3)  # the cosine beyond which a grazing view's depth gets no further allowance


@wp.struct
class DepthMap:
    projection: wp.mat33  # `Camera.matrix`, for offsets from the eye
    eye: wp.vec3
    focal: float
    depth: wp.array2d[float]
    colour: wp.array2d[wp.vec3h]  # blendable


DepthMaps = wp.array[DepthMap]
Vectors = wp.array[wp.vec3]
Moments = wp.array[wp.types.matrix((3, 4), float)]


@wp.func
def _lesser(a: float, b: float) -> float:
    """One instruction, where `wp.min` spends more on NaN."""
    return wp.where(a < b, a, b)


@wp.func
def _greater(a: float, b: float) -> float:
    return wp.where(a > b, a, b)


@wp.func
def _project(view: DepthMap, point: wp.vec3) -> wp.vec3:
    """Column, row and depth, with pixel centres on whole numbers. The depth is -1 outside the picture."""
    scaled = view.projection * (point - view.eye)
    if scaled[2] < 1.0e-6:
        return wp.vec3(0.0, 0.0, -1.0)
    inverse_depth = 1.0 / scaled[2]
    u = scaled[0] * inverse_depth
    v = scaled[1] * inverse_depth
    if u < 0.0 or v < 0.0 or u >= float(view.depth.shape[1] - 1) or v >= float(view.depth.shape[0] - 1):
        return wp.vec3(0.0, 0.0, -1.0)
    return wp.vec3(u, v, scaled[2])


@wp.func
def _distance_vote(view: DepthMap, truncation: float, point: wp.vec3) -> wp.vec2:
    """One view's vote times its weight, and that weight."""
    at = _project(view, point)
    z = at[2]
    if z < 0.0:
        return wp.vec2()
    column = int(at[0])
    row = int(at[1])
    d00 = view.depth[row, column]
    d10 = view.depth[row, column + 1]
    d01 = view.depth[row + 1, column]
    d11 = view.depth[row + 1, column + 1]
    nearest = _lesser(_lesser(d00, d10), _lesser(d01, d11))
    if nearest - z > _VOTE_REACH * truncation:
        return wp.vec2(_FREE_WEIGHT, _FREE_WEIGHT)
    farthest = _greater(_greater(d00, d10), _greater(d01, d11))
    if z - farthest > _VOTE_REACH * truncation:
        return wp.vec2(-_HIDDEN_WEIGHT, _HIDDEN_WEIGHT)
    if (farthest - nearest) * view.focal >= _STEEPEST * z:
        return wp.vec2()
    s = at[0] - float(column)
    seen = wp.lerp(wp.lerp(d00, d10, s), wp.lerp(d01, d11, s), at[1] - float(row))
    # The vote is the distance to the surface's tangent plane, which unlike a gap in depth is the same in every view.
    # The depth map's slopes give that plane in the picture, and the projection's transpose takes it to the world.
    du = 0.5 * (d10 + d11 - d00 - d01)
    dv = 0.5 * (d01 + d11 - d00 - d10)
    facing = seen / wp.length(wp.vec3(du, dv, -(at[0] * du + at[1] * dv + seen)) * view.projection)
    gap = (seen - z) / truncation
    weight = _greater(_lesser(facing, 1.0) * _lesser(_GUESS_DEPTH + gap, 1.0), _HIDDEN_WEIGHT)
    return wp.vec2(weight * _greater(_lesser(gap * facing, 1.0), -1.0), weight)


@wp.func
def _colour_at(view: DepthMap, at: wp.vec3, tolerance: float) -> wp.vec4:
    """Colour and 1, interpolated over those of the four pixels around a projected point that lie at its depth."""
    s = at[0] - float(int(at[0]))
    t = at[1] - float(int(at[1]))
    total = wp.vec4()
    for down in range(2):
        for across in range(2):
            if wp.abs(view.depth[int(at[1]) + down, int(at[0]) + across] - at[2]) < tolerance:
                seen = wp.vec3(view.colour[int(at[1]) + down, int(at[0]) + across])
                share = wp.where(across == 1, s, 1.0 - s) * wp.where(down == 1, t, 1.0 - t)
                total += share * wp.vec4(seen[0], seen[1], seen[2], 1.0)
    return total


@wp.kernel
def signed_distance(first: int, views: DepthMaps, points: Vectors, truncation: float, votes: wp.array[wp.vec2]):
    """Add up the views' weighted votes on the distance to the surface, from -1 to 1, and their weights."""
    start = RUN * (first + wp.tid())
    for index in range(views.shape[0]):
        view = views[index]
        for row in range(start, wp.min(start + RUN, points.shape[0])):
            votes[row] = votes[row] + _distance_vote(view, truncation, points[row])


@wp.kernel
def colour_sums(first: int, views: DepthMaps, points: Vectors, normals: Vectors, tolerance: float, sums: Moments):
    start = RUN * (first + wp.tid())
    for index in range(views.shape[0]):
        view = views[index]
        for row in range(start, wp.min(start + RUN, points.shape[0])):
            to_eye = view.eye - points[row]
            facing = wp.dot(normals[row], to_eye)
            if facing <= 0.0:
                continue
            at = _project(view, points[row])
            if at[2] > 0.0:
                facing /= wp.length(to_eye)
                seen = facing * _colour_at(view, at, tolerance / _greater(facing, _LEAST_FACING))
                slant = (1.0 - facing) * (1.0 - facing)
                sums[row] = sums[row] + wp.outer(wp.vec3(1.0, slant, slant * slant), seen)


@wp.kernel
def depth_behind(first: int, views: DepthMaps, points: Vectors, result: wp.array2d[float]):
    start = RUN * (first + wp.tid())
    for index in range(views.shape[0]):
        view = views[index]
        for row in range(start, wp.min(start + RUN, points.shape[0])):
            at = _project(view, points[row])
            if at[2] > 0.0:
                result[row, index] = _greater(at[2] - view.depth[int(at[1] + 0.5), int(at[0] + 0.5)], 0.0)
