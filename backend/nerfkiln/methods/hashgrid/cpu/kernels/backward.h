// The backward pass through the networks, for one chunk of a step's rays.
#pragma once
#include "gradients.h"
#include "loss.h"

namespace kiln {

// What a chunk tells the rest of training.
struct ChunkReport {
    int rays, evaluated;
    RayReport reports[GROUP];
};

// A thread's workspace.
struct TrainSpace : ForwardPass {
    Targets targets;
    OutputGradients outputs;
    u16 kept[CAPACITY + TILE];  // the rows of `shaded` that go backward
    Quad kept_gradients[CAPACITY + TILE];
    BandGradients band;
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

// The gradients of the weights, and those of the `count` kept samples' features.
STAGE void backward_to_features(Network& network, TrainSpace& work, int count, Gradients& result) {
    const Samples& samples = work.samples;
    const Shaded& shaded = work.shaded;
    result.begin(network, count);
    for (int first = 0; first < count; first += BAND) {
        const u16* kept = work.kept + first;
        const Quad* raw = work.kept_gradients + first;
        int rows = lesser(count - first, BAND);
        for (int row = 0; row < rows; row++) {
            Floats colour = 0;
            colour.xyz = raw[row].xyz;
            store(work.band.narrow_rows + row * LANES, narrow(colour));
            int sample = shaded.sample[kept[row]];
            Quad point = samples.points[sample / TILE].get(sample % TILE);
            result.tiles[(first + row) / TILE].points.set(row % TILE, point);
        }
        auto row_of = [&](int row) {
            int i = kept[row], sample = shaded.sample[i];
            return Activations{samples.features[sample], samples.hidden[sample], shaded.inputs[i], shaded.first[i],
                               shaded.second[i]};
        };
        auto with_density = [&](int row, int column, Floats sums) {
            if (column == 0) sums[0] += raw[row].w;  // the first output of geometry is also the density
            return sums;
        };
        backward_band(network, work.band, first, rows, row_of, with_density, result);
    }
}

// The gradients of a shift and a turn of each ray's camera, which would move its samples with it.
STAGE void backward_to_cameras(const TrainJob& job, const TrainSpace& work, const Gradients& result,
                               RayReport* reports) {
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
            RayReport& report = reports[ray];
            report.shift += at_point;
            report.turn += cross(point - Camera(job.cameras, report.view).position, at_point);
        }
    }
}

}  // namespace kiln
