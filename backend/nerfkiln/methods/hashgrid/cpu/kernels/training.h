// The operation that trains: a burst of whole steps, as tasks that any number of threads share.
#pragma once
#include "tasks.h"
#include "update.h"

namespace kiln {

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
    for (int first = 0; first < samples.count; first += LANES) {
        const PointTile& tile = samples.points[first / TILE];
        auto along = [&](const float* axis) { return convert<Ints>(load<Floats>(axis + first % TILE) * GRID); };
        Ints x = along(tile.x), y = along(tile.y), z = along(tile.z);
        Ints cell = (x * GRID + y) * GRID + z;
        Ints block = block_number(x >> SHIFT, y >> SHIFT, z >> SHIFT);
        alignas(64) int marks[LANES];
        store(marks, load<Floats>(samples.density + first) < job.occupancy_threshold ? CELLS + block : cell);
        for (int i = first; i < first + LANES; i++) {
            int mark = marks[i - first];
            float bar = mark < CELLS ? 0 : smoke_bars[samples.ray[i]];
            // Writing only what is not yet set leaves the cache line shared between the cores.
            if (samples.weight[i] > bar && !job.hit_mask[mark]) job.hit_mask[mark] = 1;
        }
    }
}

// Everything from choosing a chunk's pixels to their gradients.
STAGE void run_chunk(const TrainJob& job, int step, int chunk, TrainSpace& work) {
    ChunkResult& result = job.chunk_results[chunk];
    Random random = {Random{job.seed ^ (u64(step) << 32 | u64(chunk) << 20)}.bits()};
    sample_pixels(job, random, work.group, work.targets);
    march_group(job.field, job.marching, work.group, work.samples);
    mark_hits(job, work);
    choose_shaded(job.shading_roulette, random, work.samples, work.shaded, work.outputs);
    shade(job.field, work.group, work.samples, work.shaded);
    composite_backward(job, work, work.targets, work.outputs, result.reports);
    int kept = choose_kept(job.backward_roulette, random, work);
    result.rays = work.group.count;
    result.evaluated = work.samples.evaluated;
    result.tile_count = kept / TILE;
    backward_to_features(*job.field.network, work, kept, result);
    if (job.refine_poses) backward_to_cameras(job, work, result);
}

// Pass on what the rays found: each block's error, each view's gradient, and the counts.
STAGE void gather_reports(TrainJob& job) {
    for (int chunk = 0; chunk < job.chunks; chunk++) {
        const ChunkResult& result = job.chunk_results[chunk];
        job.samples += result.evaluated;
        job.backward_samples += result.tile_count * TILE;
        job.rays += result.rays;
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

// A step is its chunks, all independent, and then its updates, all independent. The slowest updates come first: the
// table's levels from fine to coarse, then the layers, and last the reports.
STAGE void train(TrainJob& job, const Worker& worker) {
    int table_tasks = LEVELS * job.table_parts;
    int step_tasks = job.chunks + table_tasks + LAYERS + 1;
    auto needs = [&](i64 task) { return task - task % step_tasks + (task % step_tasks < job.chunks ? 0 : job.chunks); };
    drain(worker, i64(job.steps) * step_tasks, needs, [&](i64 task) {
        int within = int(task % step_tasks), update = within - job.chunks;
        if (update < 0) {
            run_chunk(job, job.first_step + int(task / step_tasks), within, *(TrainSpace*)worker.workspace);
        } else if (update < table_tasks) {
            int level = LEVELS - 1 - update / job.table_parts;
            update_table(job, level, update % job.table_parts, job.table_scratch[worker.number]);
        } else if (int index = update - table_tasks; index < LAYERS) {
            with_layer(*job.field.network, index, [&](auto& layer) { update_layer(job, index, layer); });
        } else {
            gather_reports(job);
        }
    });
}

}  // namespace kiln
