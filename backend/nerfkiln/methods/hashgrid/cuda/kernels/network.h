// The density and colour networks on sixteen samples, forward. Activations stay in registers from layer to layer.
#pragma once
#include "encoding.h"

namespace kiln {

static_assert(GEOMETRY == TILE && HARMONICS == TILE && HIDDEN % TILE == 0);
constexpr int HIDDEN_TILES = HIDDEN / TILE, COLOURS = 3;
using Hidden = Strip<HIDDEN_TILES>;

// The layers, in order. Sizes are in tiles, and the three colours are padded to one.
enum Layer { DENSITY_IN, DENSITY_OUT, COLOUR_IN, COLOUR_MIDDLE, COLOUR_OUT, LAYERS };

INLINE constexpr int input_tiles(int layer) {
    return layer == DENSITY_IN ? FEATURE_TILES : layer == COLOUR_IN ? (GEOMETRY + HARMONICS) / TILE : HIDDEN_TILES;
}
INLINE constexpr int output_tiles(int layer) { return layer == DENSITY_OUT || layer == COLOUR_OUT ? 1 : HIDDEN_TILES; }

INLINE constexpr int tiles_in(int layer) { return input_tiles(layer) * output_tiles(layer); }

// Where a tile of a layer's (inputs, outputs) stands among all the layers' tiles.
// Written out, because the compiler would leave a loop over the earlier layers to be run on the card.
INLINE constexpr int tile_number(int layer, int input, int output) {
    int first = (layer > 0) * tiles_in(0) + (layer > 1) * tiles_in(1) + (layer > 2) * tiles_in(2) +
                (layer > 3) * tiles_in(3);
    return first + input * output_tiles(layer) + output;
}

struct PackedNetwork {
    StoredTile ahead[WEIGHT_TILES];  // each transposed, as `add_product` wants it on the way forward
    StoredTile back[WEIGHT_TILES];
};

// What every sample reads. A block copies it to shared memory, where the table's traffic cannot evict it.
struct SharedField {
    StoredTile weights[WEIGHT_TILES];
    Level levels[LEVELS];

    INLINE void fill(const Job& job) {
        static_assert(tile_number(COLOUR_OUT, 0, 0) + tiles_in(COLOUR_OUT) == WEIGHT_TILES);
        const PackedNetwork& network = *(const PackedNetwork*)job.network;
        for (int i = warp(); i < WEIGHT_TILES; i += blockDim.x / WARP) weights[i].store(network.ahead[i].load());
        if (threadIdx.x < LEVELS) levels[threadIdx.x] = ((const Level*)job.levels)[threadIdx.x];
        __syncthreads();  // the field is whole
    }
};

// One tile of a layer's outputs.
template <int LAYER, int COUNT> INLINE Sums forward(const StoredTile* ahead, const Strip<COUNT>& inputs, int output) {
    static_assert(COUNT == input_tiles(LAYER));
    Sums sums = {};
    UNROLL for (int i = 0; i < COUNT; i++)
        add_product(sums, inputs.tiles[i], ahead[tile_number(LAYER, i, output)].load());
    return sums;
}

template <int LAYER, int COUNT> INLINE Hidden forward_hidden(const StoredTile* ahead, const Strip<COUNT>& inputs) {
    Hidden hidden;
    UNROLL for (int i = 0; i < HIDDEN_TILES; i++) hidden.tiles[i] = rectified(forward<LAYER>(ahead, inputs, i));
    return hidden;
}

// Its first column is the logarithm of the density.
INLINE Sums find_geometry(const StoredTile* ahead, const Features& features) {
    return forward<DENSITY_OUT>(ahead, forward_hidden<DENSITY_IN>(ahead, features), 0);
}

// The colours before their activation are the first three columns.
INLINE Sums find_raw_colours(const StoredTile* ahead, Tile geometry, Tile harmonics) {
    Hidden first = forward_hidden<COLOUR_IN>(ahead, Strip<2>{{geometry, harmonics}});
    return forward<COLOUR_OUT>(ahead, forward_hidden<COLOUR_MIDDLE>(ahead, first), 0);
}

// Lanes r and 16 + r receive the density's logarithm, or the raw colour, of row r.
INLINE float raw_density_of_row(Sums geometry) { return to_lane_of_row(geometry.rows[0].x, geometry.rows[1].x); }

INLINE Quad raw_colour_of_row(Sums raw) {
    Quad upper = raw.rows[0], lower = raw.rows[1];
    return {to_lane_of_row(upper.x, lower.x), to_lane_of_row(upper.y, lower.y), to_lane_of_row(upper.z, lower.z), 0};
}

// The lane's four of the real spherical harmonics of degrees 0 to 3.
INLINE Halves harmonics_of_lane(Quad direction) {
    float x = direction.x, y = direction.y, z = direction.z, xx = x * x, yy = y * y, zz = z * z;
    Quad first = {SH_0, SH_1 * y, SH_2 * z, SH_3 * x};
    Quad second = {SH_4 * x * y, SH_5 * y * z, SH_6 * (3 * zz - 1), SH_7 * x * z};
    Quad third = {SH_8 * (xx - yy), SH_9 * y * (3 * xx - yy), SH_10 * x * y * z,
                  SH_11 * y * (5 * zz - 1)};
    Quad fourth = {SH_12 * z * (5 * zz - 3), SH_13 * x * (5 * zz - 1), SH_14 * z * (xx - yy),
                   SH_15 * x * (xx - 3 * yy)};
    Halves chosen = narrow(first);
    if (quarter() == 1) chosen = narrow(second);
    if (quarter() == 2) chosen = narrow(third);
    if (quarter() == 3) chosen = narrow(fourth);
    return chosen;
}

// For the directions of sixteen lanes from `first_lane` on.
INLINE Tile find_harmonics(Quad direction, int first_lane) {
    Quad upper = from_lane3(direction, first_lane + row_of_lane(0));
    Quad lower = from_lane3(direction, first_lane + row_of_lane(1));
    return join(harmonics_of_lane(upper), harmonics_of_lane(lower));
}

// How far a point of the grid's cube is from its centre, along the axis where that is most.
INLINE float off_centre(Quad point) { return greatest3(magnitude(point - all(0.5f))); }

// The activations are in single precision: a highlight may be brighter than a half can hold.
INLINE float to_density(const Job& job, float raw, Quad point) {
    float density = job.density_scale * expf(clamp(raw, SMALLEST_EXPONENT, LARGEST_EXPONENT));
    return job.unbounded && off_centre(point) > SKY ? density * SKY_BOOST : density;
}

// With w = 1.
INLINE Quad to_colour(const Job& job, Quad raw) {
    auto light = [](float value) { return expf(clamp(value + LIGHT_OFFSET, -LARGEST_EXPONENT, LARGEST_EXPONENT)); };
    auto display = [](float value) { return 1 / (1 + expf(-clamp(value, -LARGEST_EXPONENT, LARGEST_EXPONENT))); };
    return with_w(job.linear ? each(raw, light) : each(raw, display), 1);
}

// Subtracting from 1 would leave nothing of a thin sample's opacity; below this bound, two terms of the series do.
INLINE float to_opacity(float thickness) {
    return thickness < 4e-3f ? thickness * (1 - 0.5f * thickness) : 1 - expf(-thickness);
}

}  // namespace kiln
