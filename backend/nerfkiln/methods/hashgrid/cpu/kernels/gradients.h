// The backward pass through the two networks, from the gradient at their outputs to those of weights and features.
#pragma once
#include "encoding.h"

namespace kiln {

// What the updates need from a chunk of a step.
struct Gradients {
    alignas(64) float weights[LAYERS][WIDEST_INPUT * HIDDEN];  // each (inputs, padded outputs)
    int tile_count;
    GradientTile tiles[CAPACITY / TILE];

    void begin(Network& network, int rows) {
        tile_count = rows / TILE;
        for (int index = 0; index < LAYERS; index++)
            with_layer(network, index, [&](auto& layer) {
                __builtin_memset(weights[index], 0, layer.INPUTS * layer.PADDED * sizeof(float));
            });
    }
};

// The gradients between the layers, for one band.
struct BandGradients {
    alignas(64) Value narrow_rows[BAND * GEOMETRY], wide_rows[2][BAND * HIDDEN];
    PackedRows packed;
};

// Each layer's input for one row, as the forward pass left it.
struct Activations {
    const Value *features, *hidden, *inputs, *first, *second;
};

// One band through all the layers, from last to first. `band.narrow_rows` holds the gradient of the last one's outputs.
// `at_geometry(row, column, sums)` adds what reaches the first network's outputs by other ways than the second network.
template <class Rows, class AtGeometry>
INLINE void backward_band(const Network& network, BandGradients& band, int first_row, int rows, Rows row_of,
                          AtGeometry at_geometry, Gradients& result) {
    auto& totals = result.weights;
    Value *thin = band.narrow_rows, *a = band.wide_rows[0], *b = band.wide_rows[1];
    auto second = [&](int row) { return row_of(row).second; };
    auto first = [&](int row) { return row_of(row).first; };
    auto inputs = [&](int row) { return row_of(row).inputs; };
    auto hidden = [&](int row) { return row_of(row).hidden; };
    auto features = [&](int row) { return row_of(row).features; };

    add_weight_gradient(network.colour_out, second, thin, rows, band.packed, totals[COLOUR_OUT]);
    backward_hidden(network.colour_out, thin, rows, second, a);
    add_weight_gradient(network.colour_middle, first, a, rows, band.packed, totals[COLOUR_MIDDLE]);
    backward_hidden(network.colour_middle, a, rows, first, b);
    add_weight_gradient(network.colour_in, inputs, b, rows, band.packed, totals[COLOUR_IN]);
    backward<GEOMETRY>(network.colour_in, b, rows, [&](int row, int column, Floats sums) {
        store(thin + row * GEOMETRY + column, narrow(at_geometry(row, column, sums)));
    });
    add_weight_gradient(network.density_out, hidden, thin, rows, band.packed, totals[DENSITY_OUT]);
    backward_hidden(network.density_out, thin, rows, hidden, a);
    add_weight_gradient(network.density_in, features, a, rows, band.packed, totals[DENSITY_IN]);
    GradientTile* tiles = result.tiles + first_row / TILE;
    backward<ENCODED>(network.density_in, a, rows, [&](int row, int column, Floats sums) {
        UNROLL for (int i = 0; i < LANES / 4; i++)
            tiles[u32(row) / TILE].features[column / 4 + i][u32(row) % TILE] = quad_of(sums, i);
    });
}

}  // namespace kiln
