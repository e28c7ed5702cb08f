// The two networks on sixteen samples, forward. Activations stay in registers from layer to layer.
// The layers are named for the radiance field. The shader has the same five, with more outputs.
#pragma once
#include "encoding.h"

namespace kiln {

static_assert(GEOMETRY % TILE == 0 && HIDDEN % TILE == 0 && HARMONICS % TILE == 0 && COLOUR_OUTPUTS <= TILE);
constexpr int HIDDEN_TILES = HIDDEN / TILE, GEOMETRY_TILES = GEOMETRY / TILE;
using Hidden = Strip<HIDDEN_TILES>;

// The layers, in order. Sizes are in tiles, and the last layer's outputs are padded to one.
enum Layer { DENSITY_IN, DENSITY_OUT, COLOUR_IN, COLOUR_MIDDLE, COLOUR_OUT, LAYERS };

INLINE constexpr int input_tiles(int layer) {
    return layer == DENSITY_IN ? FEATURE_TILES : layer == COLOUR_IN ? (GEOMETRY + HARMONICS) / TILE : HIDDEN_TILES;
}
INLINE constexpr int output_tiles(int layer) {
    return layer == DENSITY_OUT ? GEOMETRY_TILES : layer == COLOUR_OUT ? 1 : HIDDEN_TILES;
}

INLINE constexpr int tiles_in(int layer) { return input_tiles(layer) * output_tiles(layer); }

// Where a tile of a layer's (inputs, outputs) stands among all the layers' tiles.
// Written out, because the compiler would leave a loop over the earlier layers to be run on the card.
INLINE constexpr int tile_number(int layer, int input, int output) {
    int first = (layer > 0) * tiles_in(0) + (layer > 1) * tiles_in(1) + (layer > 2) * tiles_in(2) +
                (layer > 3) * tiles_in(3);
    return first + input * output_tiles(layer) + output;
}

constexpr int WEIGHT_TILES = tile_number(COLOUR_OUT, 0, 0) + tiles_in(COLOUR_OUT);

struct PackedNetwork {
    StoredTile ahead[WEIGHT_TILES];  // each transposed, as `add_product` wants it on the way forward
    StoredTile back[WEIGHT_TILES];
};

// What every sample reads. A block copies it to shared memory, where the table's traffic cannot evict it.
struct SharedField {
    StoredTile weights[WEIGHT_TILES];
    Level levels[LEVELS];

    INLINE void fill(const Job& job) {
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

// The forward pass, as the backward pass needs it.
struct Activations {
    Features features;
    Hidden hidden;
    Strip<input_tiles(COLOUR_IN)> inputs;  // the first network's outputs, and then the view
    Hidden first, second;

    // Run the first network on `features`. Returns the first tile of its outputs, in single precision.
    INLINE Sums run_first(const StoredTile* ahead) {
        hidden = forward_hidden<DENSITY_IN>(ahead, features);
        Sums leading = forward<DENSITY_OUT>(ahead, hidden, 0);
        inputs.tiles[0] = narrow(leading);
        UNROLL for (int i = 1; i < GEOMETRY_TILES; i++)
            inputs.tiles[i] = narrow(forward<DENSITY_OUT>(ahead, hidden, i));
        return leading;
    }

    // Then the second, up to its last layer.
    INLINE void run_second(const StoredTile* ahead, Tile view) {
        inputs.tiles[GEOMETRY_TILES] = view;
        first = forward_hidden<COLOUR_IN>(ahead, inputs);
        second = forward_hidden<COLOUR_MIDDLE>(ahead, first);
    }
};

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

}  // namespace kiln
