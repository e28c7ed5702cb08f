# mypy: ignore-errors
"""The kernels of `reference` in Warp, for CUDA and for every core of a CPU. Those here take one ray an item."""

from typing import Any

import torch
from torch import Tensor

from nerfkiln.compute.warp import launch, wp
from nerfkiln.core.errors import KilnError
from nerfkiln.radiance.field import Footprint
from nerfkiln.radiance.kernels.warp_tables import Floats, Quads, Vectors, encode, update_table
from nerfkiln.radiance.sampling import FARTHEST_T, Rays, Samples, allocate
from nerfkiln.scene.space import GRID

__all__ = ["FOOTPRINT", "composite", "encode", "march", "update_table"]

FOOTPRINT = Footprint(lattice_point=16)
MODULES = (encode.__module__, __name__)  # that have kernels


def compile_for(device: torch.device) -> None:
    if device.type == "cuda" and not wp.is_cuda_available():
        raise KilnError("Warp cannot use this NVIDIA driver. Update it, or choose the reference kernels.")
    for module in MODULES:
        wp.load_module(module, wp.device_from_torch(device))


def march(
    rays: Rays, occupied: Tensor, unbounded: bool, step_length: Tensor, skip: int, limits: Tensor, capacity: int | None
) -> Samples:
    """The kernel runs twice, to count and then to write, so that no two items share an output."""
    scene = [rays.origins, rays.directions, rays.near, rays.far, rays.jitter, occupied, unbounded, step_length.view(1)]
    wanted = limits.clone()
    launch(_march, len(rays), [*scene, skip, wanted, None, None, None])
    starts, size = allocate(wanted, capacity)
    owners, columns = limits.new_zeros(size), rays.near.new_zeros(3, size)
    launch(_march, len(rays) if size else 0, [*scene, skip, starts.diff(), starts, owners, columns])
    return Samples(starts, owners, *columns, wanted)


@wp.func
def _to_t(x: float) -> float:
    if wp.abs(x) > 1.0:
        return wp.min(2.0 - 1.0 / wp.abs(x), FARTHEST_T) * wp.sign(x)
    return x


@wp.func
def _cell(value: float) -> int:
    return wp.clamp(int((value + 0.5) * float(GRID)), 0, GRID - 1)


@wp.kernel
def _march(
    first: int,
    origins: Vectors,
    directions: Vectors,
    near: Floats,
    far: Floats,
    jitters: Floats,
    occupied: wp.array3d[wp.bool],
    unbounded: bool,
    step: Floats,
    skip: int,
    counts: wp.array[int],  # the most that each ray may have, and afterwards what it has
    starts: wp.array[int],  # empty while counting
    rays: wp.array[int],
    columns: wp.array2d[float],  # t, distance and length
):
    ray = first + wp.tid()
    origin = origins[ray]
    direction = directions[ray]
    low = near[ray]
    high = far[ray]
    spacing = step[0]
    closest = -wp.dot(origin, direction)
    radius = wp.max(wp.length(origin + closest * direction), 0.5)
    if unbounded:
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
    limit = counts[ray]
    found = int(-skip)
    for ordinal in range(int(4.0 / spacing) + 2):
        t = (start + float(ordinal) + jitter) * spacing
        if limit == 0 or found >= limit or not t < high:
            break
        distance = t
        length = spacing
        point = origin + distance * direction
        if unbounded:
            shortening = wp.min(2.0 - wp.abs(t), 1.0)
            distance = closest + radius * wp.where(wp.abs(t) > 1.0, wp.sign(t) / shortening, t)
            point = origin + distance * direction
            remote = wp.max(2.0 * wp.max(wp.abs(point)), 1.0)
            point = point * ((1.0 - 0.5 / remote) / remote)
            length = radius * spacing / (shortening * remote * shortening * remote)
        if occupied[_cell(point[0]), _cell(point[1]), _cell(point[2])]:
            if starts.shape[0] > 0 and found >= 0:
                row = starts[ray] + found
                rays[row] = ray
                columns[0, row] = t
                columns[1, row] = distance
                columns[2, row] = length
            found += 1
    counts[ray] = wp.max(found, 0)


class Composite(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, thickness: Tensor, values: Tensor, starts: Tensor, incoming: Tensor, stop: float
    ) -> tuple:
        sums, alpha = values.new_zeros(len(incoming), 4), values.new_zeros(len(incoming))
        weights, arriving = values.new_zeros(len(values)), values.new_zeros(len(values))
        arguments = [thickness, values, starts, incoming, stop, sums, alpha, weights, arriving]
        launch(_composite, len(incoming) if len(values) else 0, arguments)
        context.save_for_backward(thickness, values, starts, weights, arriving)
        context.mark_non_differentiable(arriving)
        return sums, alpha, weights, arriving

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        thickness, values, starts, *_ = saved = context.saved_tensors
        at_thickness, at_values = values.new_zeros(len(values)), values.new_zeros(len(values), 4)
        arguments = [*saved, *gradients[:3], at_thickness, at_values]
        launch(_composite_gradient, len(starts) - 1 if len(thickness) else 0, arguments)
        return at_thickness, at_values, None, None, None


composite = Composite.apply


@wp.func
def _opacity(thickness: float) -> float:
    # Subtracting from 1 would leave nothing of a thin sample's opacity.
    return wp.where(thickness < 4e-3, thickness * (1.0 - 0.5 * thickness), 1.0 - wp.exp(-thickness))


@wp.kernel
def _composite(
    first: int,
    thickness: Floats,
    values: Quads,
    starts: wp.array[int],
    incoming: Floats,
    stop: float,
    sums: Quads,
    alpha: Floats,
    weights: Floats,
    arriving: Floats,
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
def _composite_gradient(
    first: int,
    thickness: Floats,
    values: Quads,
    starts: wp.array[int],
    weights: Floats,
    arriving: Floats,
    at_sums: Quads,
    at_alpha: Floats,
    at_weights: Floats,
    at_thickness: Floats,
    at_values: Quads,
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
