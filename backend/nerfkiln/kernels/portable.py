"""Each kernel in Warp, for CUDA and for every core of a CPU, behind the signatures of `reference`."""

import functools
import itertools
from typing import Any

import torch
from torch import Tensor

from nerfkiln.compute.memory import zeros_on
from nerfkiln.compute.threads import run_together
from nerfkiln.compute.warp_setup import wp
from nerfkiln.kernels import warp_compositing, warp_encoding, warp_marching, warp_update, warp_voxels
from nerfkiln.kernels.interface import Kernels
from nerfkiln.kernels.lattice import Rays, Samples, allocate
from nerfkiln.kernels.levels import FEATURES

MODULES = (warp_compositing, warp_encoding, warp_marching, warp_update, warp_voxels)
_LEAST_WORK_A_THREAD = 256


def portable_kernels(threads: int) -> Kernels:
    return Kernels(
        encode=lambda *arguments: _Encode.apply(threads, *arguments),
        march=functools.partial(_march, threads),
        composite=lambda *arguments: _Composite.apply(threads, *arguments),
        update_table=functools.partial(_update_table, threads),
        interpolate=lambda *arguments: _Interpolate.apply(threads, *arguments),
    )


@functools.cache
def _warp_stream(stream: torch.cuda.Stream) -> Any:
    """Kept for ever: dropping a wrapper unregisters its stream."""
    return wp.stream_from_torch(stream)


def warp_stream(device: torch.device) -> Any:
    """torch's current stream, so that the two libraries need never wait for each other."""
    return _warp_stream(torch.cuda.current_stream(device))


def _launch(kernel: Any, threads: int, count: int, arguments: list[Any], grain: int = 1) -> None:
    """Run items 0 to `count`. A kernel's first argument is the item that its thread 0 takes.

    On a CPU, whose `atomic_add` is not atomic, each thread takes whole runs of `grain` items.
    """
    if not count:
        return
    devices = {argument.device for argument in arguments if isinstance(argument, Tensor)}
    if len(devices) > 1:
        raise RuntimeError(f"{kernel.key} was given tensors on {sorted(map(str, devices))}")
    device = devices.pop()
    # Bare descriptors cost a fraction of Warp's arrays to make. They own nothing, so this list keeps the tensors alive.
    arguments = [each.detach().contiguous() if isinstance(each, Tensor) else each for each in arguments]
    values = [
        wp.from_torch(argument, parameter.type.dtype, requires_grad=False, return_ctype=True)
        if isinstance(argument, Tensor)
        else argument
        for argument, parameter in zip(arguments, kernel.adj.args[1:], strict=True)
    ]
    if device.type == "cuda":
        wp.launch(kernel, count, [0, *values], stream=warp_stream(device))
        return
    runs = count // grain
    parts = max(min(threads, runs, count // _LEAST_WORK_A_THREAD), 1)
    spans = itertools.pairwise(runs * part // parts * grain for part in range(parts + 1))
    launches = [wp.launch(kernel, end - first, [first, *values], device="cpu", record_cmd=True) for first, end in spans]
    run_together([launch.launch for launch in launches])


class _Encode(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, threads: int, points: Tensor, table: Tensor, levels: Tensor) -> Tensor:
        features = table.new_empty(len(points), len(levels), FEATURES)
        _launch(warp_encoding.encode, threads, len(points) * len(levels), [points, table, levels, features])
        context.threads = threads
        context.save_for_backward(points, table, levels)
        return features.flatten(1)

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        points, table, levels = context.saved_tensors
        count, at_points, at_table = len(points), None, None
        arguments = [points, levels, gradients[0].reshape(count, len(levels), FEATURES)]
        if context.needs_input_grad[1]:
            at_points = points.new_empty(count, 3)
            _launch(warp_encoding.point_gradient, context.threads, count, [*arguments, table, at_points])
        if context.needs_input_grad[2]:
            at_table = torch.zeros_like(table)
            _launch(warp_encoding.table_gradient, context.threads, count * len(levels), [*arguments, at_table], count)
        return None, at_points, at_table, None


class _Interpolate(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, threads: int, points: Tensor, table: Tensor, links: Tensor) -> Tensor:
        blends = table.new_empty(len(points), table.shape[1])
        _launch(warp_voxels.BY_WIDTH[table.shape[1]].interpolate, threads, len(points), [points, links, table, blends])
        context.threads = threads
        context.save_for_backward(points, table, links)
        return blends

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        points, table, links = context.saved_tensors
        count, at_points, at_table = len(points), None, None
        kernels, arguments = warp_voxels.BY_WIDTH[table.shape[1]], [points, links, gradients[0]]
        if context.needs_input_grad[1]:
            at_points = points.new_empty(count, 3)
            _launch(kernels.point_gradient, context.threads, count, [*arguments, table, at_points])
        if context.needs_input_grad[2]:
            at_table, owners = zeros_on(table.device, table.shape), context.threads if table.is_cpu else 1
            _launch(kernels.table_gradient, owners, count * owners, [*arguments, owners, at_table], count)
        return None, at_points, at_table, None


def _march(
    threads: int,
    rays: Rays,
    occupied: Tensor,
    unbounded: bool,
    step: Tensor,
    skip: int,
    limits: Tensor,
    capacity: int | None,
) -> Samples:
    scene = [rays.origins, rays.directions, rays.near, rays.far, rays.jitter, occupied.view(torch.uint8)]
    scene += [int(unbounded), step.view(1), skip]  # type: ignore[list-item]
    wanted, unused = torch.empty_like(limits), rays.near.new_empty(1)
    counting = [limits, 0, wanted, wanted, unused, unused, unused]
    _launch(warp_marching.march, threads, len(rays), [*scene, *counting])
    starts, size = allocate(wanted, capacity)
    samples = Samples(starts, limits.new_zeros(size), *rays.near.new_zeros(3, size), wanted)  # type: ignore[call-arg]
    writing = [samples.counts, 1, starts, samples.rays, samples.places, samples.distances, samples.lengths]
    _launch(warp_marching.march, threads, len(rays) if size else 0, [*scene, *writing])
    return samples


class _Composite(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, threads: int, thickness: Tensor, values: Tensor, starts: Tensor, incoming: Tensor, stop: float
    ) -> tuple[Tensor, ...]:
        count = len(incoming)
        sums, alpha = values.new_zeros(count, 4), values.new_zeros(count)
        weights, arriving = values.new_zeros(len(values)), values.new_zeros(len(values))
        arguments = [thickness, values, starts, incoming, stop, sums, alpha, weights, arriving]
        _launch(warp_compositing.composite, threads, count if len(values) else 0, arguments)
        context.threads = threads
        context.save_for_backward(thickness, values, starts, weights, arriving)
        context.mark_non_differentiable(arriving)
        return sums, alpha, weights, arriving

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        thickness, values, starts, *_ = saved = context.saved_tensors
        at_thickness, at_values = values.new_zeros(len(values)), values.new_zeros(len(values), 4)
        arguments = [*saved, *gradients[:3], at_thickness, at_values]
        _launch(
            warp_compositing.composite_gradient, context.threads, len(starts) - 1 if len(thickness) else 0, arguments
        )
        return None, at_thickness, at_values, None, None, None


def _update_table(
    threads: int, table: Tensor, gradient: Tensor, variance: Tensor, rate: Tensor, *settings: float
) -> None:
    arguments = [table.view(-1, 4), gradient.reshape(-1, 4), variance, rate.view(1), *settings]
    _launch(warp_update.update_table, threads, table.numel() // 4, arguments)
