// The forward pass for training. A group of rays advances in rounds, a sample or a few each,
// so nothing is evaluated behind a surface; colours are then found for the samples that weigh enough.
#pragma once
#include "encoding.h"
#include "marching.h"

namespace kiln {

constexpr int GROUP = 128;       // most rays in a group
constexpr int CAPACITY = 4096;   // most samples that a group holds at once
constexpr int SMALLEST_ROUND = 32;

struct Group {
    int count, live_count;
    Walk walks[GROUP];
    alignas(64) Value harmonics[GROUP][HARMONICS];
    float transmittance[GROUP];
    u8 live[GROUP];

    // Start the ray whose walk has its origin, direction and jitter. Rays are added in order, from 0.
    void add(const Job& job, float near, float far) {
        Walk& walk = walks[count];
        transmittance[count] = 1;
        walk.begin(job, near, far);
        if (walk.seek(job)) live[live_count++] = u8(count), write_harmonics(walk.direction, harmonics[count]);
        count++;
    }
};

// In the order of the rounds, so each ray's samples run from near to far. Rounds are padded to whole tiles.
struct Samples {
    int count, evaluated;
    PointTile points[CAPACITY / TILE];
    alignas(64) float place[CAPACITY], distance[CAPACITY], length[CAPACITY];
    alignas(64) float density[CAPACITY], thickness[CAPACITY], opacity[CAPACITY];
    alignas(64) float arriving[CAPACITY], weight[CAPACITY];  // transmittance before the sample; its share of the ray
    u8 ray[CAPACITY];
    alignas(64) Value features[CAPACITY][FEATURES], hidden[CAPACITY][HIDDEN], geometry[CAPACITY][GEOMETRY];
};

// The samples whose colour is wanted.
struct Shaded {
    int count;
    u16 sample[CAPACITY + TILE];
    alignas(64) Quad colour[CAPACITY];
    alignas(64) Value inputs[CAPACITY][GEOMETRY + HARMONICS], first[CAPACITY][HIDDEN], second[CAPACITY][HIDDEN];
};

// From the network's output at LANES points of a tile, from `first` on.
INLINE Floats to_density(const Job& job, Floats raw, const PointTile& tile, int first) {
    Floats density = job.density_scale * exponential(clamp(raw, SMALLEST_EXPONENT, LARGEST_EXPONENT));
    if (!job.unbounded) return density;
    auto away = [&](const float* axis) { return magnitude(load<Floats>(axis + first) - 0.5f); };
    return greater(greater(away(tile.x), away(tile.y)), away(tile.z)) > SKY ? density * SKY_BOOST : density;
}

// Subtracting from 1 would leave nothing of a thin sample's opacity.
INLINE Floats to_opacity(Floats thickness) {
    return thickness < 4e-3f ? thickness * (1 - 0.5f * thickness) : 1 - exponential(-lesser(thickness, 30.f));
}

// The colour network, on whole tiles of geometry and harmonics. `first` and `second` receive its hidden layers.
STAGE void colour_rows(const Job& job, const Value* inputs, int rows, Value* first, Value* second, Quad* colours) {
    const Network& network = *(const Network*)job.network;
    forward_hidden(network.colour_in, inputs, rows, first);
    forward_hidden(network.colour_middle, first, rows, second);
    forward(network.colour_out, second, rows, [&](int row, int, Floats sums) { colours[row] = quad_of(sums, 0); });
    for (int i = 0; i < rows; i += LANES / 4) {
        Floats raw = clamp(load<Floats>(colours + i), -LARGEST_EXPONENT, LARGEST_EXPONENT);
        store(colours + i, job.linear ? exponential(raw + LIGHT_OFFSET) : 1 / (1 + exponential(-raw)));
    }
}

// Density, thickness and opacity of samples `first` to `last`, whose points and lengths are set. `first` starts a tile,
// and the last tile is filled up with samples of no length.
STAGE void evaluate_density(const Job& job, Samples& samples, int first, int last) {
    const Network& network = *(const Network*)job.network;
    int end = round_up(last, TILE);
    pad_points(samples.points, last);
    for (int i = last; i < end; i++) samples.length[i] = 0;
    encode<true>(job, samples.points + first / TILE, (end - first) / TILE, samples.features[first]);
    for (int i = first; i < end; i += BLOCK) {
        int rows = lesser(end - i, BLOCK);
        forward_hidden(network.density_in, samples.features[i], rows, samples.hidden[i]);
        forward(network.density_out, samples.hidden[i], rows, [&](int row, int column, Floats sums) {
            store(samples.geometry[i + row] + column, narrow(sums));
            if (column == 0) samples.density[i + row] = sums[0];
        });
    }
    for (int i = first; i < end; i += LANES) {
        Floats density = to_density(job, load<Floats>(samples.density + i), samples.points[i / TILE], i % TILE);
        Floats thickness = density * load<Floats>(samples.length + i);
        store(samples.density + i, density);
        store(samples.thickness + i, thickness);
        store(samples.opacity + i, to_opacity(thickness));
    }
}

// Advance the live rays until they have ended, or `samples` is full.
STAGE void trace(const Job& job, Group& group, Samples& samples) {
    samples.count = samples.evaluated = 0;
    while (group.live_count && samples.count + GROUP <= CAPACITY) {
        int first = samples.count, end = first, each = greater(SMALLEST_ROUND / group.live_count, 1);
        each = lesser(each, 4);
        for (int i = 0; i < group.live_count; i++) {
            int ray = group.live[i], taken = 0;
            Walk& walk = group.walks[ray];
            do {
                Sample sample = walk.take(job);
                samples.points[end / TILE].set(end % TILE, sample.point);
                samples.place[end] = sample.place, samples.distance[end] = sample.distance;
                samples.length[end] = sample.length, samples.ray[end] = u8(ray);
                end++;
            } while (++taken < each && walk.seek(job));
        }
        samples.evaluated += end - first, samples.count = round_up(end, TILE);
        evaluate_density(job, samples, first, end);
        for (int i = first; i < end; i++) {
            float& transmittance = group.transmittance[samples.ray[i]];
            float weight = transmittance < job.min_transmittance ? 0 : transmittance * samples.opacity[i];
            samples.arriving[i] = transmittance, samples.weight[i] = weight, transmittance -= weight;
        }
        for (int i = end; i < samples.count; i++) samples.weight[i] = 0, samples.ray[i] = 0;
        int clear = 0, live = 0;
        for (int i = 0; i < group.live_count; i++)
            group.live[clear] = group.live[i], clear += group.transmittance[group.live[i]] >= job.min_transmittance;
        for (int i = 0; i < clear; i++)
            if (group.walks[group.live[i]].seek(job)) group.live[live++] = group.live[i];
        group.live_count = live;
    }
}

// Colour the listed samples.
STAGE void shade(const Job& job, const Group& group, const Samples& samples, Shaded& shaded) {
    int padded = round_up(shaded.count, TILE);
    for (int i = shaded.count; i < padded; i++) shaded.sample[i] = 0;
    for (int first = 0; first < padded; first += BLOCK) {
        int rows = lesser(padded - first, BLOCK);
        for (int row = 0; row < rows; row++) {
            int sample = shaded.sample[first + row];
            __builtin_memcpy(shaded.inputs[first + row], samples.geometry[sample], sizeof samples.geometry[0]);
            __builtin_memcpy(shaded.inputs[first + row] + GEOMETRY, group.harmonics[samples.ray[sample]],
                             sizeof group.harmonics[0]);
        }
        colour_rows(job, shaded.inputs[first], rows, shaded.first[first], shaded.second[first], shaded.colour + first);
    }
}

struct Tracer {
    Group group;
    Samples samples;
    Shaded shaded;
};

}  // namespace kiln
