# mypy: ignore-errors
"""The twin in Warp of `voxels.interpolate`, with its gradients, for rows of each width that the voxels use."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from nerfkiln.compute.host import zeros_on
from nerfkiln.compute.warp_launch import launch_items
from nerfkiln.compute.warp_setup import wp
from nerfkiln.methods.voxels import WIDTHS


class VoxelKernels(NamedTuple):
    interpolate: Any
    table_gradient: Any
    point_gradient: Any


@wp.func
def _cell(point: wp.vec3, side: int) -> wp.vec3i:
    # Clamped as integers: a NaN must never index outside the grid.
    last = side - 2
    return wp.vec3i(
        wp.clamp(int(point[0]), 0, last), wp.clamp(int(point[1]), 0, last), wp.clamp(int(point[2]), 0, last)
    )


@wp.func
def _row(links: wp.array3d[int], cell: wp.vec3i, corner: int) -> int:
    return links[cell[0] + (corner >> 2), cell[1] + (corner >> 1 & 1), cell[2] + (corner & 1)]


@wp.func
def _shares(point: wp.vec3, cell: wp.vec3i, corner: int) -> wp.vec3:
    x = point[0] - float(cell[0])
    y = point[1] - float(cell[1])
    z = point[2] - float(cell[2])
    return wp.vec3(
        wp.where((corner & 4) != 0, x, 1.0 - x),
        wp.where((corner & 2) != 0, y, 1.0 - y),
        wp.where((corner & 1) != 0, z, 1.0 - z),
    )


def _kernels(width: int) -> VoxelKernels:
    values = wp.types.vector(width, float)

    @wp.kernel
    def interpolate(
        first: int, points: wp.array[wp.vec3], links: wp.array3d[int], table: wp.array[values], blends: wp.array[values]
    ):
        sample = first + wp.tid()
        point = points[sample]
        cell = _cell(point, links.shape[0])
        blend = values(0.0)
        for corner in range(8):
            row = _row(links, cell, corner)
            if row >= 0:
                shares = _shares(point, cell, corner)
                blend += shares[0] * shares[1] * shares[2] * table[row]
        blends[sample] = blend

    @wp.kernel
    def table_gradient(
        first: int,
        points: wp.array[wp.vec3],
        links: wp.array3d[int],
        at_blends: wp.array[values],
        owners: int,
        at_table: wp.array[values],
    ):
        """Every owner visits every sample, and adds only to its own runs of 256 rows."""
        item = first + wp.tid()
        owner = item // points.shape[0]
        sample = item - owner * points.shape[0]
        point = points[sample]
        cell = _cell(point, links.shape[0])
        for corner in range(8):
            row = _row(links, cell, corner)
            if row >= 0 and (row >> 8) % owners == owner:
                shares = _shares(point, cell, corner)
                wp.atomic_add(at_table, row, shares[0] * shares[1] * shares[2] * at_blends[sample])

    @wp.kernel
    def point_gradient(
        first: int,
        points: wp.array[wp.vec3],
        links: wp.array3d[int],
        at_blends: wp.array[values],
        table: wp.array[values],
        at_points: wp.array[wp.vec3],
    ):
        sample = first + wp.tid()
        point = points[sample]
        cell = _cell(point, links.shape[0])
        gradient = wp.vec3(0.0)
        for corner in range(8):
            row = _row(links, cell, corner)
            if row >= 0:
                shares = _shares(point, cell, corner)
                slopes = wp.vec3(
                    float((corner & 4) // 2 - 1) * shares[1] * shares[2],
                    float((corner & 2) - 1) * shares[0] * shares[2],
                    float(2 * (corner & 1) - 1) * shares[0] * shares[1],
                )
                gradient += slopes * wp.dot(at_blends[sample], table[row])
        at_points[sample] = gradient

    return VoxelKernels(interpolate, table_gradient, point_gradient)


BY_WIDTH = {width: _kernels(width) for width in WIDTHS}


class Interpolate(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, threads: int, points: Tensor, table: Tensor, links: Tensor) -> Tensor:
        blends = table.new_empty(len(points), table.shape[1])
        launch_items(BY_WIDTH[table.shape[1]].interpolate, threads, len(points), [points, links, table, blends])
        context.threads = threads
        context.save_for_backward(points, table, links)
        return blends

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        points, table, links = context.saved_tensors
        count, at_points, at_table = len(points), None, None
        kernels, arguments = BY_WIDTH[table.shape[1]], [points, links, gradients[0]]
        if context.needs_input_grad[1]:
            at_points = points.new_empty(count, 3)
            launch_items(kernels.point_gradient, context.threads, count, [*arguments, table, at_points])
        if context.needs_input_grad[2]:
            at_table, owners = zeros_on(table.device, table.shape), context.threads if table.is_cpu else 1
            launch_items(kernels.table_gradient, owners, count * owners, [*arguments, owners, at_table], count)
        return None, at_points, at_table, None
