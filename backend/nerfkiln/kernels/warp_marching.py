# mypy: ignore-errors
"""Marching, one ray an item. It runs twice, to count and then to write, so no two items share an output."""

from nerfkiln.compute.warp_setup import wp
from nerfkiln.kernels.lattice import FARTHEST_PLACE, GRID


@wp.func
def _place(x: float) -> float:
    if wp.abs(x) > 1.0:
        return wp.min(2.0 - 1.0 / wp.abs(x), FARTHEST_PLACE) * wp.sign(x)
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
    places: wp.array[float],
    distances: wp.array[float],
    lengths: wp.array[float],
):
    ray = first + wp.tid()
    origin = origins[ray]
    direction = directions[ray]
    low = near[ray]
    high = far[ray]
    spacing = step[0]
    closest = -wp.dot(origin, direction)
    radius = wp.max(wp.length(origin + closest * direction), 0.5)
    if unbounded != 0:
        low = _place((low - closest) / radius)
        high = _place((high - closest) / radius)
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
        place = (start + float(ordinal) + jitter) * spacing
        if limit == 0 or found >= limit or not place < high:
            break
        distance = place
        length = spacing
        point = origin + distance * direction
        if unbounded != 0:
            shortening = wp.min(2.0 - wp.abs(place), 1.0)
            distance = closest + radius * wp.where(wp.abs(place) > 1.0, wp.sign(place) / shortening, place)
            point = origin + distance * direction
            remote = wp.max(2.0 * wp.max(wp.abs(point)), 1.0)
            point = point * ((1.0 - 0.5 / remote) / remote)
            length = radius * spacing / (shortening * remote * shortening * remote)
        if occupied[_cell(point[0]), _cell(point[1]), _cell(point[2])] != wp.uint8(0):
            if writing != 0 and found >= 0:
                row = starts[ray] + found
                rays[row] = ray
                places[row] = place
                distances[row] = distance
                lengths[row] = length
            found += 1
    if writing == 0:
        starts[ray] = wp.max(found, 0)
