"""The least that a training sample can cost on a device: its matrix products, and its reads and writes of the table."""

import time
from collections.abc import Callable

import numpy as np
import torch

from nerfkiln.kernels.portable import _launch
from nerfkiln.kernels.warp_setup import wp
from nerfkiln.model import Model

_SAMPLES = 1 << 20


@wp.kernel
def _gather(first: int, table: wp.array[wp.vec4], levels: wp.array[wp.vec4i], sums: wp.array[wp.vec4]):
    """Four places on each level, with no interpolation. A place is two neighbouring entries of half floats."""
    state, total = wp.uint32(first + wp.tid()) * wp.uint32(2654435761), wp.vec4()
    for level in range(levels.shape[0]):
        for _ in range(4):
            state = state * wp.uint32(1664525) + wp.uint32(1013904223)
            total += table[
                (levels[level][1] + int(wp.uint64(state) * wp.uint64(levels[level][2]) >> wp.uint64(32))) // 2
            ]
    sums[first + wp.tid()] = total


def limit_nanoseconds(model: Model) -> tuple[float, float]:
    """For each sample, forward and backward, on all threads: the networks, and the table."""
    device, field, threads = model.runtime.device, model.volume.field, model.runtime.threads

    def fastest(work: Callable[[], object]) -> float:
        times = []
        for _ in range(6):
            started = time.perf_counter()
            work()
            if device.type == "cuda":
                torch.cuda.synchronize(device)
            times.append(time.perf_counter() - started)
        return min(times)

    size = 1024 if device.type == "cpu" else 4096
    square = np.ones((size, size), np.float32)
    products = [lambda: square @ square]  # numpy's library beats torch's on some processors
    narrow = [torch.half] if device.type == "cuda" else [torch.bfloat16] * torch.cpu._is_avx512_bf16_supported()
    for kind in (torch.float32, *narrow):
        matrix = torch.ones(size, size, dtype=kind, device=device)
        products.append(lambda matrix=matrix: matrix @ matrix)
    seconds_a_multiply = min(map(fastest, products)) / size**3
    networks = 3 * sum(layer.numel() for layer in field.layers) * seconds_a_multiply

    table, sums = torch.ones(len(field.encoding.table) // 2, 4, device=device), torch.empty(_SAMPLES, 4, device=device)
    gathering = fastest(lambda: _launch(_gather, threads, _SAMPLES, [table, field.encoding.rows, sums]))
    return 1e9 * networks, 1e9 * 2 * gathering / _SAMPLES
