// The forward pass that keeps its activations, for training and queries. The twin is radiance/marching.py.
// A group of rays advances in rounds, a sample or a few each, so little is evaluated behind a surface. Colours are then
// found for the samples that weigh enough.
#pragma once
#include "encoding.h"
#include "marching.h"

namespace kiln {

// When few rays are left, each takes several samples in a round, so that the tiles are not mostly padding.
constexpr int SMALLEST_ROUND = 2 * TILE, MOST_SAMPLES_A_ROUND = 4;
constexpr float UNLIKELY_TO_END = 0.5f;  // transmittance
// Below this optical thickness, 1 - e^-x would lose most of its digits, and two terms of its series are better.
constexpr float THIN = 4e-3f;
static_assert(GROUP <= 256 && CAPACITY <= 65536, "rays are numbered in bytes, and samples in two");

struct Group {
    int count, live_count;
    Walk walks[GROUP];
    alignas(64) Value harmonics[GROUP][HARMONICS];
    float transmittance[GROUP];
    u8 live[GROUP];  // the rays that have another sample

    // Start ray number `count`, whose walk has its origin, direction and jitter.
    void add(const Marching& marching, float near, float far) {
        Walk& walk = walks[count];
        transmittance[count] = 1;
        walk.begin(marching, near, far);
        if (walk.seek(marching)) {
            live[live_count++] = u8(count);
            write_harmonics(walk.direction, harmonics[count]);
        }
        count++;
    }
};

// In the order of the rounds, so each ray's samples run from near to far. Rounds are padded to whole tiles.
struct Samples {
    int count, evaluated;  // with the padding, and without
    PointTile points[CAPACITY / TILE];
    alignas(64) float t[CAPACITY], distance[CAPACITY], length[CAPACITY];
    alignas(64) float density[CAPACITY], thickness[CAPACITY], opacity[CAPACITY];
    alignas(64) float arriving[CAPACITY], weight[CAPACITY];  // transmittance before the sample; its share of the ray
    u8 ray[CAPACITY];
    alignas(64) Value features[CAPACITY][ENCODED], hidden[CAPACITY][HIDDEN];
};

// The samples whose colour is wanted, and the colour network's layers for each.
struct Shaded {
    int count;
    u16 sample[CAPACITY + TILE];
    alignas(64) Quad colour[CAPACITY];
    alignas(64) Value inputs[CAPACITY][GEOMETRY + HARMONICS], first[CAPACITY][HIDDEN], second[CAPACITY][HIDDEN];
};

struct ForwardPass {
    Group group;
    Samples samples;
    Shaded shaded;
};

// From the network's output at LANES points of a tile, from `first` on.
INLINE Floats to_density(const HashGrid& field, Floats raw, const PointTile& tile, int first) {
    Floats density = field.density_scale * exponential(clamp(raw, SMALLEST_EXPONENT, LARGEST_EXPONENT));
    if (!field.has_sky) return density;
    auto away = [&](const float* axis) { return magnitude(load<Floats>(axis + first) - 0.5f); };
    return greater(greater(away(tile.x), away(tile.y)), away(tile.z)) > SKY ? density * SKY_BOOST : density;
}

INLINE Floats to_opacity(Floats thickness) {
    return thickness < THIN ? thickness * (1 - 0.5f * thickness) : 1 - exponential(-lesser(thickness, THICKEST));
}

// The colour network, on whole tiles of geometry and harmonics. `first` and `second` receive its hidden layers.
STAGE void colour_rows(const HashGrid& field, const Value* inputs, int rows, Value* first, Value* second,
                       Quad* colours) {
    const Network& network = *field.network;
    forward_hidden(network.colour_in, inputs, rows, first);
    forward_hidden(network.colour_middle, first, rows, second);
    forward(network.colour_out, second, rows, [&](int row, int, Floats sums) { colours[row] = quad_of(sums, 0); });
    for (int i = 0; i < rows; i += LANES / 4) {
        Floats raw = clamp(load<Floats>(colours + i), -LARGEST_EXPONENT, LARGEST_EXPONENT);
        store(colours + i, field.linear ? exponential(raw + LIGHT_OFFSET) : 1 / (1 + exponential(-raw)));
    }
}

// Density, thickness and opacity of samples `first` to `last`, whose points and lengths are set. `first` starts a tile,
// and the last tile is filled up with samples of no length.
STAGE void evaluate_density(const HashGrid& field, Samples& samples, int first, int last) {
    const Network& network = *field.network;
    int end = round_up(last, TILE);
    pad_points(samples.points, last);
    for (int i = last; i < end; i++) samples.length[i] = 0;
    encode_samples<true>(field, samples.points + first / TILE, (end - first) / TILE, samples.features[first]);
    if constexpr (PACK > 1) {  // the density must round to bfloat16 as the twin's does, and there the product is cheap
        for (int i = first; i < end; i += BAND) {
            int rows = lesser(end - i, BAND);
            forward_hidden(network.density_in, samples.features[i], rows, samples.hidden[i]);
            forward(network.density_out, samples.hidden[i], rows, [&](int row, int column, Floats sums) {
                if (column == 0) samples.density[i + row] = sums[0];
            });
        }
    } else {
        for (int i = first; i < end; i += TILE)
            raw_densities(network, samples.features[i], samples.density + i, [&](int row, int column, Floats hidden) {
                store(samples.hidden[i + row] + column, narrow(hidden));
            });
    }
    for (int i = first; i < end; i += LANES) {
        Floats density = to_density(field, load<Floats>(samples.density + i), samples.points[i / TILE], i % TILE);
        Floats thickness = density * load<Floats>(samples.length + i);
        store(samples.density + i, density);
        store(samples.thickness + i, thickness);
        store(samples.opacity + i, to_opacity(thickness));
    }
}

// Advance the live rays until they have ended, or `samples` is full. A ray leaves out the sample after one that is
// optically thinner than `clear`.
STAGE void march_group(const HashGrid& field, const Marching& marching, float clear, Group& group, Samples& samples) {
    samples.count = samples.evaluated = 0;
    while (group.live_count && samples.count + GROUP <= CAPACITY) {
        int first = samples.count, end = first;
        int each = clamp(SMALLEST_ROUND / group.live_count, 1, MOST_SAMPLES_A_ROUND);
        // The rest of the last tile is paid for anyway, so rays that are unlikely to end soon take one sample more.
        int spare = round_up(each * group.live_count, TILE) - each * group.live_count;
        for (int i = 0; i < group.live_count; i++) {
            int ray = group.live[i], taken = 0;
            Walk& walk = group.walks[ray];
            int wanted = each + (spare > 0 && group.transmittance[ray] > UNLIKELY_TO_END);
            do {
                Sample sample = walk.take(marching);
                samples.points[end / TILE].set(end % TILE, sample.point);
                samples.t[end] = sample.t;
                samples.distance[end] = sample.distance;
                samples.length[end] = sample.length;
                samples.ray[end++] = u8(ray);
            } while (++taken < wanted && walk.seek(marching));
            spare -= taken - each;
        }
        samples.evaluated += end - first;
        samples.count = round_up(end, TILE);
        evaluate_density(field, samples, first, end);
        bool is_clear[GROUP];  // at each ray's latest sample
        for (int i = first; i < end; i++) {
            float& transmittance = group.transmittance[samples.ray[i]];
            float weight = transmittance < marching.min_transmittance ? 0 : transmittance * samples.opacity[i];
            samples.arriving[i] = transmittance;
            samples.weight[i] = weight;
            transmittance -= weight;
            is_clear[samples.ray[i]] = samples.thickness[i] < clear;
        }
        for (int i = end; i < samples.count; i++) samples.weight[i] = samples.ray[i] = 0;
        // Which rays light still passes cannot be predicted, so the list is closed up without a branch.
        int lit = 0, live = 0;
        for (int i = 0; i < group.live_count; i++) {
            group.live[lit] = group.live[i];
            lit += group.transmittance[group.live[i]] >= marching.min_transmittance;
        }
        for (int i = 0; i < lit; i++) {
            Walk& walk = group.walks[group.live[i]];
            if (is_clear[group.live[i]]) walk.stride(marching);
            if (walk.seek(marching)) group.live[live++] = group.live[i];
        }
        group.live_count = live;
    }
}

// Colour the samples that `shaded` lists.
STAGE void shade(const HashGrid& field, const Group& group, const Samples& samples, Shaded& shaded) {
    int padded = round_up(shaded.count, TILE);
    for (int i = shaded.count; i < padded; i++) shaded.sample[i] = 0;
    for (int first = 0; first < padded; first += BAND) {
        int rows = lesser(padded - first, BAND);
        auto* hidden = shaded.second + first;  // which the colour network then overwrites
        for (int row = 0; row < rows; row++) {
            int sample = shaded.sample[first + row];
            __builtin_memcpy(hidden[row], samples.hidden[sample], sizeof hidden[0]);
            __builtin_memcpy(shaded.inputs[first + row] + GEOMETRY, group.harmonics[samples.ray[sample]],
                             sizeof group.harmonics[0]);
        }
        forward(field.network->density_out, hidden[0], rows,
                [&](int row, int column, Floats sums) { store(shaded.inputs[first + row] + column, narrow(sums)); });
        colour_rows(field, shaded.inputs[first], rows, shaded.first[first], shaded.second[first],
                    shaded.colour + first);
    }
}

}  // namespace kiln
