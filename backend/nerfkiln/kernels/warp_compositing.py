# mypy: ignore-errors
"""Emission and absorption, and their gradient, one ray an item."""

from nerfkiln.compute.warp_setup import wp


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
