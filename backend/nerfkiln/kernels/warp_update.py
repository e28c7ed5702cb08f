# mypy: ignore-errors
"""The table's optimiser, one entry an item. An entry with no gradient costs one read."""

from nerfkiln.compute.warp_setup import wp


@wp.kernel
def update_table(
    first: int,
    table: wp.array[wp.vec4],
    gradients: wp.array[wp.vec4],
    variances: wp.array[float],
    rate: wp.array[float],
    memory: float,
    clip: float,
    decay: float,
):
    entry = first + wp.tid()
    gradient = gradients[entry]
    square = 0.25 * wp.dot(gradient, gradient)
    if not square > 0.0:
        return
    variance = variances[entry] + (1.0 - memory) * (square + 1e-30 - variances[entry])
    change = wp.min(wp.max(gradient / wp.sqrt(variance + 1e-30), wp.vec4(-clip)), wp.vec4(clip))
    table[entry] = table[entry] - rate[0] * (change + decay * table[entry])
    variances[entry] = variance
