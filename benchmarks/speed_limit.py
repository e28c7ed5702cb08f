"""The least that a training sample can cost on a device: its matrix products, and its reads and writes of the table."""

import functools
import time
from collections.abc import Callable

import torch

from nerfkiln.compute.host import zeros_on
from nerfkiln.compute.native.library import Crew, Operation, Program, load
from nerfkiln.compute.structs import Struct, declared, member
from nerfkiln.compute.warp import launch, wp
from nerfkiln.model import Model

_SAMPLES, _PRODUCTS, _SIDE = 1 << 20, 1 << 14, 64


@declared
class Products(Struct):
    batches = member("int")


_BATCH = 256  # products in a task
_MULTIPLY = Operation("multiply_in_cache", Products)
# Products that stay in the first-level cache, in the widest instructions. The assembly keeps the compiler from
# seeing that the matrix is zero, and that nobody reads the sums.
_CODE = (
    f"namespace kiln {{ constexpr int SIDE = {_SIDE}, BATCH = {_BATCH};"
    + """
STAGE void multiply_in_cache(const Products& job, const Worker& worker) {
    alignas(64) static const u32 zeros[SIDE * SIDE] = {};
    alignas(64) float sums[SIDE * SIDE];
    drain(worker, job.batches, [&](i64) {
        for (int i = 0; i < BATCH; i++) {
            const void* matrix = zeros;
            __asm__ volatile("" : "+r"(matrix));
            multiply<SIDE, SIDE / PACK, 1>(matrix, matrix, SIDE, SIDE / PACK, [&](int row, int column, Floats sum) {
                store(sums + SIDE * row + column, sum);
            });
            __asm__ volatile("" : : "r"(sums) : "memory");
        }
    });
}
}
"""
)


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
    device, field, threads = model.runtime.device, model.representation.volume.field, model.runtime.threads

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
        crew = Crew(load(Program(_CODE, (_MULTIPLY,)), model.runtime.build), threads, 0)
        job = Products(batches=_PRODUCTS // _BATCH)
        seconds_a_multiply = fastest(lambda: crew.run(_MULTIPLY, job)) / _PRODUCTS / _SIDE**3
    networks = 3 * sum(layer.numel() for layer in field.layers) * seconds_a_multiply

    levels, integers = field.encoding.levels, functools.partial(torch.tensor, dtype=torch.int32, device=device)
    arguments = [
        zeros_on(device, (len(field.encoding.table) // 2, 4)).fill_(1),
        integers([level.first // 2 for level in levels]),
        integers([(level.entries // 2).bit_length() - 1 for level in levels]),
        torch.empty(_SAMPLES, 4, device=device),
    ]
    return 1e9 * networks, 1e9 * 2 * fastest(lambda: launch(_gather, _SAMPLES, arguments, threads)) / _SAMPLES
