# mypy: ignore-errors
"""Marching and compositing in Warp, one ray an item. `reference` documents them."""

from nerfkiln.compute.warp_setup import wp
from nerfkiln.radiance.sampling import FARTHEST_T
from nerfkiln.scene.space import GRID


@wp.func
def _to_t(x: float) -> float:
    if wp.abs(x) > 1.0:
        return wp.min(2.0 - 1.0 / wp.abs(x), FARTHEST_T) * wp.sign(x)
    return x


@wp.func
def _cell(value: float) -> int:
    return wp.clamp(int((value + 0.5) * float(GRID)), 0, GRID - 1)


@wp.kernel
def march(
    first: int,
    origins: wp.array[wp.vec3],
    directions: wp.array[wp.vec3],
    near: wp.array[float],
    far: wp.array[float],
    jitters: wp.array[float],
    occupied: wp.array3d[wp.uint8],
    unbounded: int,
    step: wp.array[float],
    skip: int,
    limits: wp.array[int],
    writing: int,
    starts: wp.array[int],  # while counting, it receives the counts
    rays: wp.array[int],
    ts: wp.array[float],
    distances: wp.array[float],
    lengths: wp.array[float],
):
    """It runs twice, to count and then to write, so that no two items share an output."""
    ray = first + wp.tid()
    origin = origins[ray]
    direction = directions[ray]
    low = near[ray]
    high = far[ray]
    spacing = step[0]
    closest = -wp.dot(origin, direction)
    radius = wp.max(wp.length(origin + closest * direction), 0.5)
    if unbounded != 0:
        low = _to_t((low - closest) / radius)
        high = _to_t((high - closest) / radius)
        spacing = 2.0 * spacing
    else:
        for axis in range(3):
            inverse = 1.0 / wp.where(wp.abs(direction[axis]) < 1e-9, 1e-9, direction[axis])
            one = (-0.5 - origin[axis]) * inverse
            other = (0.5 - origin[axis]) * inverse
            low = wp.max(low, wp.min(one, other))
            high = wp.min(high, wp.max(one, other))

    jitter = jitters[ray]
    start = wp.ceil(low / spacing - jitter)
    limit = limits[ray]
    found = int(-skip)
    for ordinal in range(int(4.0 / spacing) + 2):
        t = (start + float(ordinal) + jitter) * spacing
        if limit == 0 or found >= limit or not t < high:
            break
        distance = t
        length = spacing
        point = origin + distance * direction
        if unbounded != 0:
            shortening = wp.min(2.0 - wp.abs(t), 1.0)
            distance = closest + radius * wp.where(wp.abs(t) > 1.0, wp.sign(t) / shortening, t)
            point = origin + distance * direction
            remote = wp.max(2.0 * wp.max(wp.abs(point)), 1.0)
            point = point * ((1.0 - 0.5 / remote) / remote)
            length = radius * spacing / (shortening * remote * shortening * remote)
        if occupied[_cell(point[0]), _cell(point[1]), _cell(point[2])] != wp.uint8(0):
            if writing != 0 and found >= 0:
                row = starts[ray] + found
                rays[row] = ray
                ts[row] = t
                distances[row] = distance
                lengths[row] = length
            found += 1
    if writing == 0:
        starts[ray] = wp.max(found, 0)


@wp.func
def _opacity(thickness: float) -> float:
    # Subtracting from 1 would leave nothing of a thin sample's opacity.
    return wp.where(thickness < 4e-3, thickness * (1.0 - 0.5 * thickness), 1.0 - wp.exp(-thickness))


@wp.kernel
def composite(
    first: int,
    thickness: wp.array[float],
    values: wp.array[wp.vec4],
    starts: wp.array[int],
    incoming: wp.array[float],
    stop: float,
    sums: wp.array[wp.vec4],
    alpha: wp.array[float],
    weights: wp.array[float],
    arriving: wp.array[float],
):
    ray = first + wp.tid()
    transmittance = float(incoming[ray])
    blend = wp.vec4(0.0)
    gained = float(0.0)  # noqa: UP018
    for sample in range(starts[ray], starts[ray + 1]):
        if transmittance < stop:
            break
        weight = transmittance * _opacity(thickness[sample])
        arriving[sample] = transmittance
        weights[sample] = weight
        blend += weight * values[sample]
        gained += weight
        transmittance *= wp.exp(-thickness[sample])
    sums[ray] = blend
    alpha[ray] = gained


@wp.kernel
def composite_gradient(
    first: int,
    thickness: wp.array[float],
    values: wp.array[wp.vec4],
    starts: wp.array[int],
    weights: wp.array[float],
    arriving: wp.array[float],
    at_sums: wp.array[wp.vec4],
    at_alpha: wp.array[float],
    at_weights: wp.array[float],
    at_thickness: wp.array[float],
    at_values: wp.array[wp.vec4],
):
    """A thicker sample gains weight from the light that it lets through, and takes weight from all behind it."""
    ray = first + wp.tid()
    behind = float(0.0)  # noqa: UP018
    for back in range(starts[ray + 1] - starts[ray]):
        sample = starts[ray + 1] - 1 - back
        at_weight = wp.dot(at_sums[ray], values[sample]) + at_alpha[ray] + at_weights[sample]
        at_thickness[sample] = arriving[sample] * wp.exp(-thickness[sample]) * at_weight - behind
        at_values[sample] = weights[sample] * at_sums[ray]
        behind += weights[sample] * at_weight
