// The operation that trains: a burst of whole steps, as tasks that any number of threads share.
#pragma once
#include "backward.h"
#include "update.h"

namespace kiln {

// These are called only if the field moves.
static inline int slab_mark(const Marching&, Quad point);
static void backward_to_motion(const TrainJob&, int chunk, const Group&, Gradients&);

// The twin is `mark_hits` in radiance/occupancy.py. Threads may set the same byte, but only ever to the same value.
STAGE void mark_hits(const TrainJob& job, const TrainSpace& work) {
    constexpr int CELLS = GRID * GRID * GRID, SHIFT = __builtin_ctz(CELLS_A_BLOCK);
    const Samples& samples = work.samples;
    float heaviest[GROUP] = {};
    float smoke_bars[GROUP];  // the weight above which a thin sample marks its block
    for (int i = 0; i < samples.count; i++)
        heaviest[samples.ray[i]] = greater(samples.weight[i], heaviest[samples.ray[i]]);
    for (int ray = 0; ray < work.group.count; ray++) {
        float alpha = work.targets.colour[ray].w;
        bool is_smoky = alpha > SMOKE_ALPHA_MARGIN && alpha < 1 - SMOKE_ALPHA_MARGIN &&
                        heaviest[ray] < SMOKE_HEAVIEST_SHARE * (1 - work.group.transmittance[ray]);
        smoke_bars[ray] = is_smoky ? SMOKE_MARKED_SHARE * heaviest[ray] : 1;
    }
    alignas(64) int marks[CAPACITY];
    for (int first = 0; first < samples.count; first += LANES) {
        const PointTile& tile = samples.points[first / TILE];
        auto along = [&](const float* axis) { return convert<Ints>(load<Floats>(axis + first % TILE) * GRID); };
        Ints x = along(tile.x), y = along(tile.y), z = along(tile.z);
        Ints cell = (x * GRID + y) * GRID + z;
        Ints block = block_number(x >> SHIFT, y >> SHIFT, z >> SHIFT);
        store(marks + first, load<Floats>(samples.density + first) < job.occupancy_threshold ? CELLS + block : cell);
    }
    int count = 0;  // the list is closed up without a branch, as which samples count cannot be predicted
    for (int i = 0; i < samples.count; i++) {
        int mark = marks[count] = marks[i];
        if constexpr (MOVING) marks[count] = slab_mark(job.marching, samples.points[i / TILE].get(i % TILE));
        __builtin_prefetch(job.hit_mask + marks[count]);
        count += samples.weight[i] > smoke_bars[samples.ray[i]] * (mark >= CELLS);
    }
    // Writing only what is not yet set leaves the cache line shared between the cores.
    for (int i = 0; i < count; i++)
        if (!job.hit_mask[marks[i]]) job.hit_mask[marks[i]] = 1;
}

// Everything from choosing a chunk's pixels to their gradients.
STAGE void run_chunk(const TrainJob& job, int chunk, Random random, TrainSpace& work) {
    ChunkReport& result = job.chunk_reports[chunk];
    Gradients& gradients = job.update.gradients[chunk];
    sample_pixels(job, random, work.group, work.targets);
    march_group(job.field, job.marching, job.clear_thickness, work.group, work.samples);
    mark_hits(job, work);
    auto choose = job.loss.revival_weight ? choose_shaded<true> : choose_shaded<false>;
    choose(job.shading_roulette, work.targets, random, work.samples, work.shaded, work.outputs);
    shade(job.field, work.group, work.samples, work.shaded);
    composite_backward(job, work, work.targets, work.outputs, result.reports);
    int kept = choose_kept(job.backward_roulette, random, work);
    result.rays = work.group.count;
    result.evaluated = work.samples.evaluated;
    backward_to_features(*job.field.network, work, kept, gradients);
    if constexpr (MOVING) backward_to_motion(job, chunk, work.group, gradients);
    if (job.refine_poses) backward_to_cameras(job, work, gradients, result.reports);
}

// Pass on what the rays found: each block's error, each view's gradient, and the counts.
STAGE void gather_reports(TrainJob& job) {
    for (int chunk = 0; chunk < job.update.chunks; chunk++) {
        const ChunkReport& result = job.chunk_reports[chunk];
        job.samples += result.evaluated;
        job.backward_samples += job.update.gradients[chunk].tile_count * TILE;
        job.rays += result.rays;
        for (int i = 0; i < result.rays; i++) __builtin_prefetch(job.block_errors + result.reports[i].block, 1);
        float squared_error = 0;
        for (const RayReport* ray = result.reports; ray < result.reports + result.rays; ray++) {
            if (ray->error < 0) continue;
            squared_error += ray->error;
            job.block_errors[ray->block] = mix(ray->error, job.block_errors[ray->block], job.error_beta);
            if (!job.view_gradients) continue;
            const Quad parts[] = {ray->shift, ray->turn, ray->gain, ray->offset};
            constexpr int COLUMNS = 4 * 3;
            UNROLL for (int i = 0; i < COLUMNS; i++) job.view_gradients[COLUMNS * ray->view + i] += parts[i / 3][i % 3];
        }
        job.squared_error += squared_error;
    }
}

STAGE void train(TrainJob& job, const Worker& worker) {
    auto run = [&](int chunk, Random random) { run_chunk(job, chunk, random, *(TrainSpace*)worker.workspace); };
    take_steps(job.update, worker, run, [&] { gather_reports(job); });
}

}  // namespace kiln
