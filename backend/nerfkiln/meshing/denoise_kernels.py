# mypy: ignore-errors
"""The Warp kernels of the ripple filter. A vertex's `neighbours` begin at its entry of `starts`."""

from nerfkiln.compute.warp_setup import wp

_CREASE = wp.constant(0.945)  # cosine between neighbouring normals, below which they belong to different features


@wp.func
def _likeness(one: wp.vec3, other: wp.vec3) -> float:
    return wp.max(wp.dot(one, other) - _CREASE, 0.0) / (1.0 - _CREASE)


@wp.kernel
def blend_normals(
    starts: wp.array(dtype=int),
    neighbours: wp.array(dtype=int),
    normals: wp.array(dtype=wp.vec3),
    result: wp.array(dtype=wp.vec3),
):
    own = normals[wp.tid()]
    total = normals[wp.tid()]
    for slot in range(starts[wp.tid()], starts[wp.tid() + 1]):
        other = normals[neighbours[slot]]
        likeness = _likeness(own, other)
        total += likeness * likeness * other
    result[wp.tid()] = wp.normalize(total)


@wp.kernel
def follow_normals(
    starts: wp.array(dtype=int),
    neighbours: wp.array(dtype=int),
    normals: wp.array(dtype=wp.vec3),
    points: wp.array(dtype=wp.vec3),
):
    """Make each edge square to the mean of its ends' normals. On a ball it already is, so nothing shrinks."""
    vertex = wp.tid()
    lift = wp.float32(0.0)
    for slot in range(starts[vertex], starts[vertex + 1]):
        other = neighbours[slot]
        rise = 0.5 * wp.dot(points[other] - points[vertex], normals[vertex] + normals[other])
        lift += rise * _likeness(normals[vertex], normals[other])
    points[vertex] = points[vertex] + normals[vertex] * (lift / float(starts[vertex + 1] - starts[vertex] + 1))
