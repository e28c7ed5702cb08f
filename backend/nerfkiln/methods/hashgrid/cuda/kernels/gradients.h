// The backward pass through both networks, for sixteen samples a warp. Gradients travel as halves, so the caller
// scales them into that range.
#pragma once
#include "network.h"

namespace kiln {

constexpr int BACKWARD_WARPS = BACKWARD_THREADS / WARP;
constexpr float LARGEST_HALF = 65504;

// A warp's part of the block's shared memory.
union Staging {
    struct {
        StoredTile inputs[HIDDEN_TILES], gradients[HIDDEN_TILES];  // of one layer, transposed
    } layer;
    Quad pulls[TILE][LEVELS];  // the gradient at the features

    INLINE void store_pulls(int tile, Sums at_features, float unscale) {
        UNROLL for (int half = 0; half < 2; half++)
            pulls[row_of_lane(half)][level_of_lane(tile)] = unscale * at_features.rows[half];
    }
};
static_assert(FEATURE_TILES <= HIDDEN_TILES);

// The gradient of a layer's weights sums over all samples. All its tiles would not fit one warp's registers, so each
// warp sums a few of them over the whole block's samples.
template <int LAYER> struct WeightGradient {
    static constexpr int INPUTS = input_tiles(LAYER), OUTPUTS = output_tiles(LAYER), TILES = INPUTS * OUTPUTS;
    static constexpr int OWN = (TILES + BACKWARD_WARPS - 1) / BACKWARD_WARPS;
    Sums sums[OWN];

    // The whole block must call this.
    INLINE void add(Staging* staging, const Strip<INPUTS>& inputs, const Strip<OUTPUTS>& gradients) {
        auto& own = staging[warp()].layer;
        UNROLL for (int i = 0; i < INPUTS; i++) own.inputs[i].store(transposed(inputs.tiles[i]));
        UNROLL for (int i = 0; i < OUTPUTS; i++) own.gradients[i].store(transposed(gradients.tiles[i]));
        __syncthreads();  // every warp has staged its samples
        UNROLL for (int i = 0; i < OWN; i++) {
            int tile = warp() + i * BACKWARD_WARPS;
            if (tile >= TILES) continue;
            UNROLL for (int source = 0; source < BACKWARD_WARPS; source++) {
                const auto& staged = staging[source].layer;
                add_product(sums[i], staged.inputs[tile / OUTPUTS].load(), staged.gradients[tile % OUTPUTS].load());
            }
        }
        __syncthreads();  // and read the others'
    }

    INLINE void hand_in(const Job& job, float unscale) const {
        UNROLL for (int i = 0; i < OWN; i++) {
            int tile = warp() + i * BACKWARD_WARPS;
            if (tile >= TILES) continue;
            Quad* stored = (Quad*)job.weight_gradients + (tile_number(LAYER, 0, 0) + tile) * 2 * WARP + lane();
            UNROLL for (int half = 0; half < 2; half++)
                atomic_add4((float*)(stored + half * WARP), unscale * sums[i].rows[half]);
        }
    }
};

// One tile of the gradient at a layer's inputs, from that at its outputs.
template <int LAYER, int COUNT> INLINE Sums backward(const StoredTile* back, const Strip<COUNT>& gradients, int input) {
    static_assert(COUNT == output_tiles(LAYER));
    Sums sums = {};
    UNROLL for (int i = 0; i < COUNT; i++)
        add_product(sums, gradients.tiles[i], back[tile_number(LAYER, input, i)].load());
    return sums;
}

INLINE Tile saturated(Sums sums) {
    UNROLL for (Quad& row : sums.rows) row = clamp(row, -LARGEST_HALF, LARGEST_HALF);
    return narrow(sums);
}

// The same for all tiles, and on through the rectifier that made the layer's inputs.
template <int LAYER, int COUNT>
INLINE Hidden backward_hidden(const StoredTile* back, const Strip<COUNT>& gradients, const Hidden& inputs) {
    Hidden results;
    UNROLL for (int i = 0; i < HIDDEN_TILES; i++) {
        results.tiles[i] = saturated(backward<LAYER>(back, gradients, i));
        UNROLL for (int word = 0; word < 4; word++) {
            u32 input = inputs.tiles[i].words[word];
            results.tiles[i].words[word] &= (input & 0x7fffu ? 0xffffu : 0) | (input & 0x7fff0000u ? 0xffff0000u : 0);
        }
    }
    return results;
}

// A block's sums of the gradients at all the weights.
struct NetworkGradients {
    WeightGradient<DENSITY_IN> density_in;
    WeightGradient<DENSITY_OUT> density_out;
    WeightGradient<COLOUR_IN> colour_in;
    WeightGradient<COLOUR_MIDDLE> colour_middle;
    WeightGradient<COLOUR_OUT> colour_out;

    // From the gradients at the second network's outputs, and at the first tile of the first's, to the gradient at
    // the outputs of the very first layer. The whole block must call this.
    INLINE Hidden add(const StoredTile* back, Staging* staging, const Activations& found, Tile at_outputs,
                      Sums at_leading) {
        Strip<1> at_colour = {{at_outputs}};
        colour_out.add(staging, found.second, at_colour);
        Hidden at_second = backward_hidden<COLOUR_OUT>(back, at_colour, found.second);
        colour_middle.add(staging, found.first, at_second);
        Hidden at_first = backward_hidden<COLOUR_MIDDLE>(back, at_second, found.first);
        colour_in.add(staging, found.inputs, at_first);
        Strip<GEOMETRY_TILES> at_geometry;
        UNROLL for (int i = 0; i < GEOMETRY_TILES; i++) {
            Sums sums = backward<COLOUR_IN>(back, at_first, i);
            at_geometry.tiles[i] = saturated(i == 0 ? combined(1, sums, 1, at_leading) : sums);
        }
        density_out.add(staging, found.hidden, at_geometry);
        Hidden at_hidden = backward_hidden<DENSITY_OUT>(back, at_geometry, found.hidden);
        density_in.add(staging, found.features, at_hidden);
        return at_hidden;
    }

    INLINE void hand_in(const Job& job, float unscale) const {
        density_in.hand_in(job, unscale);
        density_out.hand_in(job, unscale);
        colour_in.hand_in(job, unscale);
        colour_middle.hand_in(job, unscale);
        colour_out.hand_in(job, unscale);
    }
};

}  // namespace kiln
