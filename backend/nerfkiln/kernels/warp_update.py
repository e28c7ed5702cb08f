# mypy: ignore-errors
"""The table's optimiser, one entry an item. An entry with no gradient costs one read."""

from nerfkiln.kernels.warp_setup import wp


@wp.kernel
def update_table(
    first: int,
    table: wp.array[wp.vec4],
    gradients: wp.array[wp.vec4],
    variances: wp.array[wp.vec4],
    rate: wp.array[float],
    memory: float,
    clip: float,
):
    entry = first + wp.tid()
    gradient = gradients[entry]
    if gradient == wp.vec4(0.0):
        return
    value = table[entry]
    variance = variances[entry]
    for i in range(4):
        if gradient[i] != 0.0:
            variance[i] = variance[i] + (1.0 - memory) * (gradient[i] * gradient[i] + 1e-30 - variance[i])
            value[i] = value[i] - rate[0] * wp.clamp(gradient[i] / wp.sqrt(variance[i] + 1e-30), -clip, clip)
    table[entry] = value
    variances[entry] = variance
