"""Each kernel in Warp, for CUDA and for every core of a CPU, behind the signatures of `reference`."""

from typing import Any

import torch
from torch import Tensor

from nerfkiln.compute.warp_launch import launch_items
from nerfkiln.radiance.kernels import warp_encoding, warp_rays
from nerfkiln.radiance.kernels.reference import FEATURES
from nerfkiln.radiance.sampling import Rays, Samples, allocate

MODULES = (warp_encoding, warp_rays)


class Encode(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, threads: int, points: Tensor, table: Tensor, levels: Tensor) -> Tensor:
        features = table.new_empty(len(points), len(levels), FEATURES)
        launch_items(warp_encoding.encode, threads, len(points) * len(levels), [points, table, levels, features])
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
            launch_items(warp_encoding.point_gradient, context.threads, count, [*arguments, table, at_points])
        if context.needs_input_grad[2]:
            at_table = torch.zeros_like(table)
            launch_items(
                warp_encoding.table_gradient, context.threads, count * len(levels), [*arguments, at_table], count
            )
        return None, at_points, at_table, None


def march(
    threads: int,
    rays: Rays,
    occupied: Tensor,
    unbounded: bool,
    step_length: Tensor,
    skip: int,
    limits: Tensor,
    capacity: int | None,
) -> Samples:
    scene = [rays.origins, rays.directions, rays.near, rays.far, rays.jitter, occupied.view(torch.uint8)]
    scene += [int(unbounded), step_length.view(1), skip]  # type: ignore[list-item]
    wanted, unused = torch.empty_like(limits), rays.near.new_empty(1)
    counting = [limits, 0, wanted, wanted, unused, unused, unused]
    launch_items(warp_rays.march, threads, len(rays), [*scene, *counting])
    starts, size = allocate(wanted, capacity)
    samples = Samples(starts, limits.new_zeros(size), *rays.near.new_zeros(3, size), wanted)  # type: ignore[call-arg]
    writing = [samples.counts, 1, starts, samples.rays, samples.t, samples.distances, samples.lengths]
    launch_items(warp_rays.march, threads, len(rays) if size else 0, [*scene, *writing])
    return samples


class Composite(torch.autograd.Function):
    @staticmethod
    def forward(
        context: Any, threads: int, thickness: Tensor, values: Tensor, starts: Tensor, incoming: Tensor, stop: float
    ) -> tuple[Tensor, ...]:
        count = len(incoming)
        sums, alpha = values.new_zeros(count, 4), values.new_zeros(count)
        weights, arriving = values.new_zeros(len(values)), values.new_zeros(len(values))
        arguments = [thickness, values, starts, incoming, stop, sums, alpha, weights, arriving]
        launch_items(warp_rays.composite, threads, count if len(values) else 0, arguments)
        context.threads = threads
        context.save_for_backward(thickness, values, starts, weights, arriving)
        context.mark_non_differentiable(arriving)
        return sums, alpha, weights, arriving

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        thickness, values, starts, *_ = saved = context.saved_tensors
        at_thickness, at_values = values.new_zeros(len(values)), values.new_zeros(len(values), 4)
        arguments = [*saved, *gradients[:3], at_thickness, at_values]
        launch_items(warp_rays.composite_gradient, context.threads, len(starts) - 1 if len(thickness) else 0, arguments)
        return None, at_thickness, at_values, None, None, None


def update_table(threads: int, table: Tensor, gradient: Tensor, variance: Tensor, lr: Tensor, *settings: float) -> None:
    arguments = [table.view(-1, 4), gradient.reshape(-1, 4), variance, lr.view(1), *settings]
    launch_items(warp_encoding.update_table, threads, table.numel() // 4, arguments)
