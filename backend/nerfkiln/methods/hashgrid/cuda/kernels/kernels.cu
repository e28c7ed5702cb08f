// The kernels. A training step is `run_forward`, `run_backward` and `apply_updates`, in that order. Each takes its
// amount of work from the device's own counts, and any number of blocks will do it all.
#include "backward.h"
#include "loss.h"
#include "occupancy.h"
#include "rendering.h"
#include "update.h"

using namespace kiln;

KERNEL(TRACE_THREADS, 2) run_forward(const __grid_constant__ Job job) {
    __shared__ SharedField field;
    __shared__ BlockTally tally;
    __shared__ int rings[TRACE_THREADS / WARP][MarchQueue::RING];
    int rays = rays_in_step(job);
    if (blockIdx.x >= rays) return;
    if (threadIdx.x == 0) tally = {};
    field.fill(job);
    for (int ray = warp_in_grid(); ray < rays; ray = claim_next(&tally_of(job).claimed_rays))
        learn_from_ray(job, field, rings[warp()], ray, tally);
    __syncthreads();  // every warp has counted its rays
    if (threadIdx.x < SUMS) atomicAdd(&tally_of(job).sums[threadIdx.x], tally.sums[threadIdx.x]);
    if (threadIdx.x == 0) atomicMax(&tally_of(job).largest_size, tally.largest_size);
}

KERNEL(BACKWARD_THREADS, 1) run_backward(const __grid_constant__ Job job) {
    __shared__ Staging staging[BACKWARD_WARPS];
    constexpr int ROWS = BACKWARD_WARPS * TILE;
    int count = kept_count(job);
    if (blockIdx.x * ROWS >= count) return;
    float scale = SCALED_SIZE / __uint_as_float(tally_of(job).largest_size);
    NetworkGradients gradients = {};
    for (int first = blockIdx.x * ROWS; first < count; first += gridDim.x * ROWS)
        take_tile_backward(job, staging, first + warp() * TILE, count, scale, gradients);
    gradients.hand_in(job, 1 / scale);
}

KERNEL(UPDATE_THREADS, 2) apply_updates(const __grid_constant__ Job job) {
    __shared__ UpdateSpace space;
    if (blockIdx.x == COLOUR_OUT && threadIdx.x == UPDATE_THREADS - 1) close_tally(job);
    update_all(job, space);
}

KERNEL(CLEARANCE_THREADS, 1) find_clearance(const __grid_constant__ Job job) {
    for (int cell = blockIdx.x * blockDim.x + threadIdx.x; cell < CELLS; cell += gridDim.x * blockDim.x)
        spread_clearance(job, cell);
}

KERNEL(RENDER_THREADS, 2) refresh_occupancy(const __grid_constant__ Job job) {
    __shared__ SharedField field;
    field.fill(job);
    u64 probes = 0;
    for (int first = warp_in_grid() * TILE; first < job.count; first += warps_in_grid() * TILE)
        probes += refresh_tile(job, field, first);
    if (lane() == 0 && probes) atomicAdd((u64*)job.counts, probes);
}

KERNEL(RENDER_THREADS, 2) render_rays(const __grid_constant__ Job job) {
    __shared__ SharedField field;
    field.fill(job);
    u64 samples = 0, colours = 0;
    for (int i = warp_in_grid(); i < job.end_patch - job.first_patch; i = claim_next(job.claimed_patches))
        render_patch(job, field, job.first_patch + i, samples, colours);
    if (lane() == 0 && samples) {
        atomicAdd((u64*)job.counts, samples);
        atomicAdd((u64*)job.counts + 1, colours);
    }
}

KERNEL(RENDER_THREADS, 2) query_points(const __grid_constant__ Job job) {
    __shared__ SharedField field;
    field.fill(job);
    for (i64 first = i64(warp_in_grid()) * TILE; first < job.count; first += warps_in_grid() * TILE)
        query_tile(job, field, first);
}
