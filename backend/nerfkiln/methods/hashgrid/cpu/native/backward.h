// The backward pass through the networks, for one chunk of a step's rays.
#pragma once
#include "loss.h"

namespace kiln {

// What the updates need from a chunk.
struct ChunkResult {
    alignas(64) float weight_gradients[LAYERS][WIDEST_INPUT * HIDDEN];  // each (inputs, padded outputs)
    int rays, evaluated, shaded, tile_count;
    RayReport reports[GROUP];
    GradientTile tiles[CAPACITY / TILE];
};

struct Workspace : Tracer {
    Targets targets;
    OutputGradients outputs;
    u16 kept[CAPACITY + TILE];  // rows of `shaded`
    Quad kept_gradients[CAPACITY + TILE];
    alignas(64) Value narrow_rows[BLOCK * GEOMETRY], wide_rows[2][BLOCK * HIDDEN];
    PackedRows packed;
};

// Russian roulette again. Most of the gradient is in few samples, and the backward pass costs twice the forward one.
// The list is padded to whole tiles with rows of no gradient.
STAGE int choose_kept(const Job& job, Random& random, Workspace& work) {
    const OutputGradients& outputs = work.outputs;
    int count = work.shaded.count, kept = 0;
    float sum = 0;
    for (int i = 0; i < count; i++) sum += outputs.size[i];
    float bar = job.backward_roulette * sum / greater(count, 1);
    Quad chance;
    for (int i = 0; i < count; i++) {
        if (i % 4 == 0) chance = random.uniform4() * bar;
        work.kept[kept] = u16(i);
        work.kept_gradients[kept] = outputs.raw[i] * greater(bar / greater(outputs.size[i], 1e-20f), 1.f);
        kept += outputs.size[i] > chance[i % 4] + 1e-15f;
    }
    for (; kept % TILE; kept++) work.kept[kept] = work.kept[kept - 1], work.kept_gradients[kept] = 0;
    return kept;
}

STAGE void backward_block(const Job& job, Workspace& work, int first, int rows, ChunkResult& result) {
    const Network& network = *(const Network*)job.network;
    const u16* kept = work.kept + first;
    const Quad* raw = work.kept_gradients + first;
    const Samples& samples = work.samples;
    const Shaded& shaded = work.shaded;
    Value *thin = work.narrow_rows, *a = work.wide_rows[0], *b = work.wide_rows[1];
    auto second = [&](int row) { return shaded.second[kept[row]]; };
    auto first_hidden = [&](int row) { return shaded.first[kept[row]]; };
    auto inputs = [&](int row) { return shaded.inputs[kept[row]]; };
    auto hidden = [&](int row) { return samples.hidden[shaded.sample[kept[row]]]; };
    auto features = [&](int row) { return samples.features[shaded.sample[kept[row]]]; };

    for (int row = 0; row < rows; row++) {
        Floats colour = 0;
        colour.xyz = raw[row].xyz;
        store(thin + row * LANES, narrow(colour));
    }
    add_weight_gradient(network.colour_out, second, thin, rows, work.packed, result.weight_gradients[4]);
    backward_hidden(network.colour_out, thin, rows, second, a);
    add_weight_gradient(network.colour_middle, first_hidden, a, rows, work.packed, result.weight_gradients[3]);
    backward_hidden(network.colour_middle, a, rows, first_hidden, b);
    add_weight_gradient(network.colour_in, inputs, b, rows, work.packed, result.weight_gradients[2]);
    backward<GEOMETRY>(network.colour_in, b, rows, [&](int row, int column, Floats sums) {
        if (column == 0) sums[0] += raw[row].w;
        store(thin + row * GEOMETRY + column, narrow(sums));
    });
    add_weight_gradient(network.density_out, hidden, thin, rows, work.packed, result.weight_gradients[1]);
    backward_hidden(network.density_out, thin, rows, hidden, a);
    add_weight_gradient(network.density_in, features, a, rows, work.packed, result.weight_gradients[0]);
    GradientTile* tiles = result.tiles + first / TILE;
    backward<FEATURES>(network.density_in, a, rows, [&](int row, int column, Floats sums) {
        UNROLL for (int i = 0; i < LANES / 4; i++)
            tiles[u32(row) / TILE].features[column / 4 + i][u32(row) % TILE] = quad_of(sums, i);
    });
    for (int row = 0; row < rows; row++) {
        int sample = shaded.sample[kept[row]];
        tiles[row / TILE].points.set(row % TILE, samples.points[sample / TILE].get(sample % TILE));
    }
}

// The force and torque that the samples put on each ray's camera.
STAGE void backward_to_cameras(const Job& job, const Workspace& work, ChunkResult& result) {
    for (int tile = 0; tile < result.tile_count; tile++) {
        Quad gradients[TILE];
        point_gradients(job, result.tiles[tile], gradients);
        for (int i = 0; i < TILE; i++) {
            int sample = work.shaded.sample[work.kept[tile * TILE + i]], ray = work.samples.ray[sample];
            const Walk& walk = work.group.walks[ray];
            Quad point = walk.origin + work.samples.distance[sample] * walk.direction, force = gradients[i];
            if (job.unbounded) {
                float remote = remoteness(point.x, point.y, point.z);
                Quad outward = 2 * magnitude(point) >= remote ? (point < 0 ? Quad(-2) : Quad(2)) : Quad(0);
                force = force * contraction(remote) +
                        outward * (dot3(force, point) * (1 - remote) / (remote * remote * remote));
            }
            RayReport& report = result.reports[ray];
            report.force += force, report.torque += cross(point - View(job, report.view).position, force);
        }
    }
}

// The twin is `mark_met` in training/occupancy.py. Threads may set the same byte, but only ever to the same value.
STAGE void mark_cells_met(const Job& job, const Workspace& work) {
    constexpr int CELLS = GRID * GRID * GRID;
    const Samples& samples = work.samples;
    float heaviest[GROUP] = {}, bars[GROUP];
    for (int i = 0; i < samples.count; i++)
        heaviest[samples.ray[i]] = greater(samples.weight[i], heaviest[samples.ray[i]]);
    for (int ray = 0; ray < work.group.count; ray++) {
        float alpha = work.targets.colour[ray].w;
        bool smoky = alpha > SMOKE_ALPHA_MARGIN && alpha < 1 - SMOKE_ALPHA_MARGIN &&
                     heaviest[ray] < SMOKE_HEAVIEST_SHARE * (1 - work.group.transmittance[ray]);
        bars[ray] = smoky ? SMOKE_MARKED_SHARE * heaviest[ray] : 1;
    }
    for (int first = 0; first < samples.count; first += LANES) {
        const PointTile& tile = samples.points[first / TILE];
        auto along = [&](const float* axis) { return convert<Ints>(load<Floats>(axis + first % TILE) * GRID); };
        Ints x = along(tile.x), y = along(tile.y), z = along(tile.z);
        Ints cell = (x * GRID + y) * GRID + z, block = ((x >> 2) * COARSE + (y >> 2)) * COARSE + (z >> 2);
        alignas(64) int marks[LANES];
        store(marks, load<Floats>(samples.density + first) < job.solid_density ? CELLS + block : cell);
        for (int i = first; i < first + LANES; i++) {
            int mark = marks[i - first];
            if (samples.weight[i] > (mark < CELLS ? 0 : bars[samples.ray[i]]) && !job.hit_mask[mark]) job.hit_mask[mark] = 1;
        }
    }
}

// Everything from rays that have been started to their gradients.
STAGE void learn_from_rays(const Job& job, Random& random, Workspace& work, ChunkResult& result) {
    trace(job, work.group, work.samples);
    mark_cells_met(job, work);
    choose_shaded(job, random, work.samples, work.shaded, work.outputs);
    shade(job, work.group, work.samples, work.shaded);
    composite_backward(job, work, work.targets, work.outputs, result.reports);
    int kept = choose_kept(job, random, work);
    result.rays = work.group.count, result.evaluated = work.samples.evaluated;
    result.shaded = work.shaded.count, result.tile_count = kept / TILE;
    for (int layer = 0; layer < LAYERS; layer++)
        with_layer(*(Network*)job.network, layer, [&](auto& shape) {
            __builtin_memset(result.weight_gradients[layer], 0, shape.INPUTS * shape.PADDED * sizeof(float));
        });
    for (int first = 0; first < kept; first += BLOCK)
        backward_block(job, work, first, lesser(kept - first, BLOCK), result);
    if (job.refine_poses) backward_to_cameras(job, work, result);
}

}  // namespace kiln
