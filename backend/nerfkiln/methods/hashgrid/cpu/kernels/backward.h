// The backward pass through the networks, for one chunk of a step's rays.
#pragma once
#include "loss.h"

namespace kiln {

// What the updates need from a chunk.
struct ChunkResult {
    alignas(64) float weight_gradients[LAYERS][WIDEST_INPUT * HIDDEN];  // each (inputs, padded outputs)
    int rays, evaluated, tile_count;
    RayReport reports[GROUP];
    GradientTile tiles[CAPACITY / TILE];
};

// A thread's workspace.
struct TrainSpace : ForwardPass {
    Targets targets;
    OutputGradients outputs;
    u16 kept[CAPACITY + TILE];  // the rows of `shaded` that go backward
    Quad kept_gradients[CAPACITY + TILE];
    // The gradients between the layers, for one band.
    alignas(64) Value narrow_rows[BAND * GEOMETRY], wide_rows[2][BAND * HIDDEN];
    PackedRows packed;
};

// Russian roulette, on the way back. Most of the gradient is in few samples, and the backward pass costs twice the
// forward one. The list is padded to whole tiles with rows of no gradient.
STAGE int choose_kept(float roulette, Random& random, TrainSpace& work) {
    const OutputGradients& outputs = work.outputs;
    int count = work.shaded.count, kept = 0;
    float sum = 0;
    for (int i = 0; i < count; i++) sum += outputs.size[i];
    float bar = roulette * sum / greater(count, 1);
    Quad chance;
    for (int i = 0; i < count; i++) {
        if (i % 4 == 0) chance = random.uniform4() * bar;
        work.kept[kept] = u16(i);
        work.kept_gradients[kept] = outputs.raw[i] * greater(bar / greater(outputs.size[i], 1e-20f), 1.f);
        kept += outputs.size[i] > chance[i % 4] + NEGLIGIBLE_GRADIENT;
    }
    for (; kept % TILE; kept++) {
        work.kept[kept] = work.kept[kept - 1];
        work.kept_gradients[kept] = 0;
    }
    return kept;
}

// Kept samples from `first` on, through all the layers from last to first.
STAGE void backward_band(const Network& network, TrainSpace& work, int first, int rows, ChunkResult& result) {
    const u16* kept = work.kept + first;
    const Quad* raw = work.kept_gradients + first;
    const Samples& samples = work.samples;
    const Shaded& shaded = work.shaded;
    auto& totals = result.weight_gradients;
    Value *thin = work.narrow_rows, *a = work.wide_rows[0], *b = work.wide_rows[1];
    // Each layer's input, as the forward pass left it.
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
    add_weight_gradient(network.colour_out, second, thin, rows, work.packed, totals[COLOUR_OUT]);
    backward_hidden(network.colour_out, thin, rows, second, a);
    add_weight_gradient(network.colour_middle, first_hidden, a, rows, work.packed, totals[COLOUR_MIDDLE]);
    backward_hidden(network.colour_middle, a, rows, first_hidden, b);
    add_weight_gradient(network.colour_in, inputs, b, rows, work.packed, totals[COLOUR_IN]);
    backward<GEOMETRY>(network.colour_in, b, rows, [&](int row, int column, Floats sums) {
        if (column == 0) sums[0] += raw[row].w;  // the first output of geometry is also the density
        store(thin + row * GEOMETRY + column, narrow(sums));
    });
    add_weight_gradient(network.density_out, hidden, thin, rows, work.packed, totals[DENSITY_OUT]);
    backward_hidden(network.density_out, thin, rows, hidden, a);
    add_weight_gradient(network.density_in, features, a, rows, work.packed, totals[DENSITY_IN]);
    GradientTile* tiles = result.tiles + first / TILE;
    backward<ENCODED>(network.density_in, a, rows, [&](int row, int column, Floats sums) {
        UNROLL for (int i = 0; i < LANES / 4; i++)
            tiles[u32(row) / TILE].features[column / 4 + i][u32(row) % TILE] = quad_of(sums, i);
    });
    for (int row = 0; row < rows; row++) {
        int sample = shaded.sample[kept[row]];
        tiles[row / TILE].points.set(row % TILE, samples.points[sample / TILE].get(sample % TILE));
    }
}

// The gradients of the weights, and those of the `kept` samples' features.
STAGE void backward_to_features(Network& network, TrainSpace& work, int kept, ChunkResult& result) {
    for (int index = 0; index < LAYERS; index++)
        with_layer(network, index, [&](auto& layer) {
            __builtin_memset(result.weight_gradients[index], 0, layer.INPUTS * layer.PADDED * sizeof(float));
        });
    for (int first = 0; first < kept; first += BAND)
        backward_band(network, work, first, lesser(kept - first, BAND), result);
}

// The gradients of a shift and a turn of each ray's camera, which would move its samples with it.
STAGE void backward_to_cameras(const TrainJob& job, const TrainSpace& work, ChunkResult& result) {
    for (int tile = 0; tile < result.tile_count; tile++) {
        Quad gradients[TILE];
        point_gradients(job.field, result.tiles[tile], gradients);
        for (int i = 0; i < TILE; i++) {
            int sample = work.shaded.sample[work.kept[tile * TILE + i]], ray = work.samples.ray[sample];
            const Walk& walk = work.group.walks[ray];
            Quad point = walk.origin + work.samples.distance[sample] * walk.direction;
            Quad at_point = gradients[i];
            if (job.marching.unbounded) {  // back through the contraction; `outward` is the slope of remoteness
                float remote = remoteness(point.x, point.y, point.z);
                Quad outward = 2 * magnitude(point) >= remote ? (point < 0 ? Quad(-2) : Quad(2)) : Quad(0);
                at_point = at_point * contraction(remote) +
                           outward * (dot3(at_point, point) * (1 - remote) / (remote * remote * remote));
            }
            RayReport& report = result.reports[ray];
            report.shift += at_point;
            report.turn += cross(point - Camera(job.cameras, report.view).position, at_point);
        }
    }
}

}  // namespace kiln
