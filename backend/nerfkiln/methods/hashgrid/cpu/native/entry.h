// The one function that Python calls, from each of its threads. `Operation` in fused/library.py has the numbers.
#pragma once
#include "network_update.h"
#include "rendering.h"
#include "table_update.h"

namespace kiln {

static_assert(sizeof(Wavefront) <= sizeof(Workspace));

STAGE void describe(Job& job) {
    const i64 sizes[] = {sizeof(Job), sizeof(Network), sizeof(Skipping), sizeof(Workspace), sizeof(ChunkResult), LANES,
                         PACK};
    __builtin_memcpy(job.sizes, sizes, sizeof sizes);
}

STAGE void pack_network(const Job& job) {
    for (int index = 0; index < LAYERS; index++)
        with_layer(*(Network*)job.network, index, [&](auto& layer) { layer.pack(job.weights[index]); });
}

// Pass on what the rays found: each block's error, each view's gradient, and the counts.
STAGE void gather_reports(Job& job) {
    for (int chunk = 0; chunk < job.chunks; chunk++) {
        const ChunkResult& result = ((const ChunkResult*)job.chunk_results)[chunk];
        job.samples += result.evaluated, job.shaded_samples += result.shaded,
            job.backward_samples += result.tile_count * TILE;
        job.rays += result.rays;
        float squared_error = 0;
        for (const RayReport* ray = result.reports; ray < result.reports + result.rays; ray++) {
            if (ray->error < 0) continue;
            squared_error += ray->error;
            job.block_errors[ray->block] = mix(ray->error, job.block_errors[ray->block], job.error_beta);
            if (!job.view_gradients) continue;
            const Quad parts[] = {ray->force, ray->torque, ray->gain, ray->offset};
            UNROLL for (int i = 0; i < 12; i++) job.view_gradients[12 * ray->view + i] += parts[i / 3][i % 3];
        }
        job.squared_error += squared_error;
    }
}

// A step is its chunks, all independent, and then its updates, all independent. The slowest updates come first.
STAGE void train(Job& job, int thread) {
    Workspace& work = *(Workspace*)job.workspaces[thread];
    int table_tasks = LEVELS * job.table_parts, step_tasks = job.chunks + table_tasks + LAYERS + 1;
    auto needs = [&](i64 task) { return task - task % step_tasks + (task % step_tasks < job.chunks ? 0 : job.chunks); };
    drain(job, i64(job.steps) * step_tasks, needs, [&](i64 task) {
        int step = job.first_step + int(task / step_tasks), chunk = int(task % step_tasks), update = chunk - job.chunks;
        if (chunk < job.chunks) {
            Random random = {Random{job.seed ^ (u64(step) << 32 | u64(chunk) << 20)}.bits()};
            draw_rays(job, random, work.group, work.targets);
            learn_from_rays(job, random, work, ((ChunkResult*)job.chunk_results)[chunk]);
        } else if (update < table_tasks) {
            update_table(job, LEVELS - 1 - update / job.table_parts, update % job.table_parts,
                         job.table_gradients[thread]);
        } else if (int index = update - table_tasks; index < LAYERS) {
            with_layer(*(Network*)job.network, index, [&](auto& layer) { update_layer(job, index, layer); });
        } else {
            gather_reports(job);
        }
    });
}

STAGE void run(u64 address, int operation, int thread) {
    Job& job = *(Job*)address;
    if (operation == 0) describe(job);
    if (operation == 1) pack_network(job);
    if (operation == 2) pack_occupancy(job);
    if (operation == 3) render_view(job, *(Wavefront*)job.workspaces[thread]);
    if (operation == 4) render_rays(job, *(Wavefront*)job.workspaces[thread]);
    if (operation == 5) query(job, *(Workspace*)job.workspaces[thread]);
    if (operation == 6) train(job, thread);
}

}  // namespace kiln
