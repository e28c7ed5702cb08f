# mypy: ignore-errors
"""The hash encoding, its gradients and its optimiser in Warp. `reference` documents them.

Items run level by level, so that neighbours share a level's cache.
"""

from nerfkiln.compute.warp_setup import wp
from nerfkiln.radiance.kernels.reference import BELOW_ONE, Y_PRIME, Z_PRIME

_Y_PRIME = wp.constant(wp.uint32(Y_PRIME))
_Z_PRIME = wp.constant(wp.uint32(Z_PRIME))


@wp.func
def _scaled(point: wp.vec3, level: wp.vec4i) -> wp.vec3:
    return wp.min(wp.max(point, wp.vec3(0.0)), wp.vec3(BELOW_ONE)) * float(level[0])


@wp.func
def _entry(scaled: wp.vec3, corner: int, level: wp.vec4i) -> int:
    # Clamped again as integers: a NaN must never index outside the table.
    x = wp.clamp(int(scaled[0]), 0, level[0] - 1) + (corner & 1)
    y = wp.clamp(int(scaled[1]), 0, level[0] - 1) + (corner >> 1 & 1)
    z = wp.clamp(int(scaled[2]), 0, level[0] - 1) + (corner >> 2)
    if level[3] != 0:
        scrambled = (wp.uint32(y) * _Y_PRIME) ^ (wp.uint32(z) * _Z_PRIME)
        return level[1] + x + int(scrambled & wp.uint32(level[3]))
    return level[1] + x + (level[0] + 1) * (y + (level[0] + 1) * z)


@wp.func
def _shares(scaled: wp.vec3, corner: int) -> wp.vec3:
    x = scaled[0] - float(int(scaled[0]))
    y = scaled[1] - float(int(scaled[1]))
    z = scaled[2] - float(int(scaled[2]))
    return wp.vec3(
        wp.where((corner & 1) != 0, x, 1.0 - x),
        wp.where((corner & 2) != 0, y, 1.0 - y),
        wp.where((corner & 4) != 0, z, 1.0 - z),
    )


@wp.kernel
def encode(
    first: int,
    points: wp.array[wp.vec3],
    table: wp.array[wp.vec4],
    levels: wp.array[wp.vec4i],
    features: wp.array2d[wp.vec4],
):
    item = first + wp.tid()
    index = item // points.shape[0]
    sample = item - index * points.shape[0]
    level = levels[index]
    scaled = _scaled(points[sample], level)
    blend = wp.vec4(0.0)
    for corner in range(8):
        shares = _shares(scaled, corner)
        blend += shares[0] * shares[1] * shares[2] * table[_entry(scaled, corner, level)]
    features[sample, index] = blend


@wp.kernel
def table_gradient(
    first: int,
    points: wp.array[wp.vec3],
    levels: wp.array[wp.vec4i],
    at_features: wp.array2d[wp.vec4],
    at_table: wp.array[wp.vec4],
):
    item = first + wp.tid()
    index = item // points.shape[0]
    sample = item - index * points.shape[0]
    upstream = at_features[sample, index]
    if upstream == wp.vec4(0.0):
        return  # padding all lies at one point, where its additions would queue up
    level = levels[index]
    scaled = _scaled(points[sample], level)
    for corner in range(8):
        shares = _shares(scaled, corner)
        wp.atomic_add(at_table, _entry(scaled, corner, level), shares[0] * shares[1] * shares[2] * upstream)


@wp.kernel
def point_gradient(
    first: int,
    points: wp.array[wp.vec3],
    levels: wp.array[wp.vec4i],
    at_features: wp.array2d[wp.vec4],
    table: wp.array[wp.vec4],
    at_points: wp.array[wp.vec3],
):
    sample = first + wp.tid()
    point = points[sample]
    gradient = wp.vec3(0.0)
    for index in range(levels.shape[0]):
        level = levels[index]
        scaled = _scaled(point, level)
        for corner in range(8):
            shares = _shares(scaled, corner)
            slopes = wp.vec3(
                float(2 * (corner & 1) - 1) * shares[1] * shares[2],
                float((corner & 2) - 1) * shares[0] * shares[2],
                float((corner & 4) // 2 - 1) * shares[0] * shares[1],
            )
            upstream = wp.dot(at_features[sample, index], table[_entry(scaled, corner, level)])
            gradient += slopes * (upstream * float(level[0]))
    for axis in range(3):
        if point[axis] < 0.0 or point[axis] > BELOW_ONE:
            gradient[axis] = 0.0
    at_points[sample] = gradient


@wp.kernel
def update_table(
    first: int,
    table: wp.array[wp.vec4],
    gradients: wp.array[wp.vec4],
    variances: wp.array[float],
    lr: wp.array[float],
    beta: float,
    clip: float,
    decay: float,
):
    entry = first + wp.tid()
    gradient = gradients[entry]
    square = 0.25 * wp.dot(gradient, gradient)
    if not square > 0.0:
        return
    variance = variances[entry] + (1.0 - beta) * (square + 1e-30 - variances[entry])
    change = wp.min(wp.max(gradient / wp.sqrt(variance + 1e-30), wp.vec4(-clip)), wp.vec4(clip))
    table[entry] = table[entry] - lr[0] * (change + decay * table[entry])
    variances[entry] = variance
