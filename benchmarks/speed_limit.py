"""The least that a training sample can cost on a device: its matrix products, and its reads and writes of the table."""

import functools
import time
from collections.abc import Callable

import torch

from nerfkiln.compute.memory import zeros_on
from nerfkiln.compute.warp_setup import wp
from nerfkiln.methods.hashgrid.cpu.job import NATIVE
from nerfkiln.radiance.kernels.portable import _launch
from nerfkiln.model import Model

_SAMPLES, _PRODUCTS, _SIDE = 1 << 20, 1 << 14, 64


@wp.func_native("""
    alignas(64) static const kiln::u32 zeros[64 * 64] = {};
    alignas(64) float sums[64 * 64];
    const void* matrix = zeros;
    __asm__ volatile("" : "+r"(matrix));
    kiln::multiply<64, 64 / kiln::PACK, 1>(matrix, matrix, 64, 64 / kiln::PACK, [&](int row, int column, auto sum) {
        kiln::store(sums + 64 * row + column, sum);
    });
    __asm__ volatile("" : : "r"(sums) : "memory");
""")
def _product(): ...


def _multiply(first: int, unused: wp.array[float]):
    """Products that stay in the first-level cache, in the widest instructions."""
    _product()


@wp.kernel(module="unique", module_options={"optimization_level": 3})
def _gather(first: int, table: wp.array[wp.vec4], starts: wp.array[int], bits: wp.array[int], sums: wp.array[wp.vec4]):
    """Four places on each level, with no interpolation. A place is two neighbouring entries of half floats."""
    state, total = wp.uint32(first + wp.tid()) * wp.uint32(805459861), wp.vec4()
    for level in range(8):
        for _ in range(4):
            state = state * wp.uint32(1664525) + wp.uint32(1013904223)
            total += table[starts[level] + int(state >> wp.uint32(32 - bits[level]))]
    sums[first + wp.tid()] = total


def limit_nanoseconds(model: Model) -> tuple[float, float]:
    """For each sample, all the way forward and backward, on all threads: the networks, and the table."""
    device, field, threads = model.runtime.device, model.volume.field, model.runtime.threads

    def fastest(work: Callable[[], object]) -> float:
        times = []
        for _ in range(8):
            started = time.perf_counter()
            work()
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            times.append(time.perf_counter() - started)
        return min(times)

    if device.type == "cuda":
        matrix = torch.ones(4096, 4096, dtype=torch.half, device=device)
        seconds_a_multiply = fastest(lambda: matrix @ matrix) / 4096**3
    else:
        sources = wp.ModuleBuildOptions(
            extra_cpu_include_dirs=[str(NATIVE)], extra_cpu_preamble='#include "matrix.h"\n'
        )
        options = {"extra_build_options": sources, "optimization_level": 3}
        kernel = wp.kernel(_multiply, module="unique", module_options=options)
        seconds_a_multiply = (
            fastest(lambda: _launch(kernel, threads, _PRODUCTS, [torch.zeros(1)])) / _PRODUCTS / _SIDE**3
        )
    networks = 3 * sum(layer.numel() for layer in field.layers) * seconds_a_multiply

    levels, integers = field.encoding.levels, functools.partial(torch.tensor, dtype=torch.int32, device=device)
    arguments = [
        zeros_on(device, (len(field.encoding.table) // 2, 4)).fill_(1),
        integers([level.first // 2 for level in levels]),
        integers([(level.entries // 2).bit_length() - 1 for level in levels]),
        torch.empty(_SAMPLES, 4, device=device),
    ]
    return 1e9 * networks, 1e9 * 2 * fastest(lambda: _launch(_gather, threads, _SAMPLES, arguments)) / _SAMPLES
