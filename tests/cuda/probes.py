"""Tiny kernels that try the launcher, the emulator and single instructions."""

from pathlib import Path

import nerfkiln
from nerfkiln.compute.cuda.nvrtc import Source
from nerfkiln.compute.structs import Struct, declarations, declared, member


@declared
class Job(Struct):
    alignment = 16

    a = member("const u16*")
    b = member("const u16*")
    results = member("float*")
    count = member("int")
    large = member("u64")
    scale = member("float")


_KERNELS = """
#define KERNEL extern "C" __global__ void

KERNEL echo(const Job job) {
    int thread = blockIdx.x * blockDim.x + threadIdx.x;
    if (thread < job.count) job.results[thread] = job.scale * thread + float(job.large >> 40);
}

// `count` is the product's inner size. Each lane has eight halves of a, four of b and four results.
KERNEL multiply(const Job job) {
    const u32 *a = (const u32*)job.a + 4 * threadIdx.x, *b = (const u32*)job.b + 2 * threadIdx.x;
    float* c = job.results + 4 * threadIdx.x;
    if (job.count == 8) mma_k8(c[0], c[1], c[2], c[3], a[0], a[1], b[0]);
#if __CUDA_ARCH__ >= 800
    else mma_k16(c[0], c[1], c[2], c[3], a[0], a[1], a[2], a[3], b[0], b[1]);
#endif
}

KERNEL transpose(const Job job) {
    float* pair = job.results + 2 * threadIdx.x;
    from_halves(movmatrix(to_halves(pair[0], pair[1])), pair[0], pair[1]);
}

KERNEL take_turns(const Job job) {
    job.results[1 + blockIdx.x * blockDim.x + threadIdx.x] = atomicAdd(job.results, 1.f);
}

KERNEL lose_a_lane(const Job job) {
    if (threadIdx.x != 5) job.results[threadIdx.x] = __shfl_sync(0xffffffffu, 1.f, 0);
}

KERNEL lose_a_warp(const Job job) {
    if (threadIdx.x >= 32) __syncthreads();
}
"""
SOURCE = Source(
    "probes.cu",
    {
        "ptx.h": (Path(nerfkiln.__file__).parent / "methods/hashgrid/cuda/kernels/ptx.h").read_text("utf-8"),
        "probes.cu": f'#include "ptx.h"\n{declarations([Job])}using namespace kiln;\n{_KERNELS}',
    },
)


def run(card, name, blocks, threads, **fields):
    job = Job(card.device, **fields)
    kernel = card.load(SOURCE, {name: threads})[name]
    with card.launching() as launch:
        launch(kernel, blocks, job)
