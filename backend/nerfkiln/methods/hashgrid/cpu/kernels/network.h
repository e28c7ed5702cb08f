// The two small networks of methods/hashgrid/design.py: their layers, forward and backward.
#pragma once
#include "matrix.h"

namespace kiln {

constexpr int ENCODED = 4 * LEVELS;  // the features of a point: a Quad from each level
constexpr int TILE = 16;             // samples are processed in multiples of this, one to a row
constexpr int BAND = 64;             // rows that pass through all layers together, in the first-level cache
constexpr int CAPACITY = 4096;       // samples of one chunk: several times what it aims for

// A layer's weights, packed for the forward product and, transposed, for the backward one.
template <int INPUTS_, int OUTPUTS_> struct Layer {
    static constexpr int INPUTS = INPUTS_, OUTPUTS = OUTPUTS_;
    static constexpr int PADDED = (OUTPUTS + LANES - 1) / LANES * LANES;  // outputs, in whole vectors
    alignas(64) u32 ahead[INPUTS / PACK][PADDED];
    alignas(64) u32 back[PADDED / PACK][INPUTS];
    alignas(64) float first_column[INPUTS];  // for where only the first output is wanted

    void pack(const float* weights) {
        float plain[INPUTS][PADDED] = {}, transposed[PADDED][INPUTS] = {};
        for (int i = 0; i < INPUTS; i++)
            for (int o = 0; o < OUTPUTS; o++) plain[i][o] = transposed[o][i] = weights[i * OUTPUTS + o];
        __builtin_memcpy(first_column, transposed[0], sizeof first_column);
        pack_matrix<INPUTS, PADDED>(plain[0], ahead[0]);
        pack_matrix<PADDED, INPUTS>(transposed[0], back[0]);
    }

    template <int ROWS, int COLUMNS> INLINE void pack_matrix(const float* matrix, u32* words) {
        Value values[ROWS * COLUMNS];
        for (int i = 0; i < ROWS * COLUMNS; i += LANES) store(values + i, narrow(load<Floats>(matrix + i)));
        pack_rows<COLUMNS>([&](int row) { return values + row * COLUMNS; }, ROWS, words);
    }
};

struct Network {
    Layer<ENCODED, HIDDEN> density_in;
    Layer<HIDDEN, GEOMETRY> density_out;
    Layer<GEOMETRY + HARMONICS, HIDDEN> colour_in;
    Layer<HIDDEN, HIDDEN> colour_middle;
    Layer<HIDDEN, COLOUR_OUTPUTS> colour_out;
};
enum { DENSITY_IN, DENSITY_OUT, COLOUR_IN, COLOUR_MIDDLE, COLOUR_OUT };  // their places in Python's lists
static_assert(COLOUR_OUT + 1 == LAYERS);

template <class Visit> INLINE void with_layer(Network& network, int index, Visit visit) {
    if (index == DENSITY_IN) visit(network.density_in);
    if (index == DENSITY_OUT) visit(network.density_out);
    if (index == COLOUR_IN) visit(network.colour_in);
    if (index == COLOUR_MIDDLE) visit(network.colour_middle);
    if (index == COLOUR_OUT) visit(network.colour_out);
}

STAGE void pack_network(const HashGrid& field) {
    for (int index = 0; index < LAYERS; index++)
        with_layer(*field.network, index, [&](auto& layer) { layer.pack(field.weights[index]); });
}

// Such a layer has a rectifier on each side, so its inputs and the gradients of its outputs are sparse.
template <class L> constexpr bool IS_SPARSE = L::INPUTS == HIDDEN && L::OUTPUTS == HIDDEN && SKIPS_ZEROS<HIDDEN>;
static_assert(HIDDEN == 64 && BAND <= 64, "a word has a bit for each value of a row, or for each row of a band");

template <class Finish> INLINE void multiply_rectified(const Value* left, const void* right, int rows, Finish finish) {
    u64 next = nonzero_values(left);
    for (int row = 0; row < rows; row++, left += HIDDEN) {
        u64 bits = next;
        if (row + 1 < rows) next = nonzero_values(left + HIDDEN);  // early, so that the loop's end is known in time
        multiply_sparse<HIDDEN>(bits, [&](u64 k) { return left[k]; }, right,
                                [&](int column, Floats sums) { finish(row, column, sums); });
    }
}

// `finish` receives the outputs as in `multiply`.
template <class L, class Finish> INLINE void forward(const L& layer, const Value* inputs, int rows, Finish finish) {
    if constexpr (IS_SPARSE<L>) return multiply_rectified(inputs, layer.ahead, rows, finish);
    multiply<L::PADDED, L::INPUTS / PACK, 1>(inputs, layer.ahead, rows, L::INPUTS / PACK, finish);
}

// The same, with the rectifier after the layer.
template <class L> STAGE void forward_hidden(const L& layer, const Value* inputs, int rows, Value* outputs) {
    forward(layer, inputs, rows, [&](int row, int column, Floats sums) {
        store(outputs + row * HIDDEN + column, narrow(greater(sums, 0.f)));
    });
}

// The density network's first output for a tile. `keep(row, column, hidden)` receives the hidden layer. The other
// outputs can wait: few samples need a colour.
template <class Keep> INLINE void raw_densities(const Network& network, const Value* features, float* raw, Keep keep) {
    Floats products[TILE / LANES][LANES];
    forward(network.density_in, features, TILE, [&](u32 row, int column, Floats sums) {
        Floats hidden = greater(sums, 0.f), &product = products[row / LANES][row % LANES];
        keep(row, column, hidden);
        product = (column ? product : 0) + hidden * load<Floats>(network.density_out.first_column + column);
    });
    UNROLL for (int i = 0; i < TILE / LANES; i++) store(raw + i * LANES, totals(products[i]));
}

// From the gradient of a layer's outputs, (rows, PADDED), to that of its first COLUMNS inputs.
template <int COLUMNS, class L, class Finish>
INLINE void backward(const L& layer, const Value* gradients, int rows, Finish finish) {
    if constexpr (IS_SPARSE<L> && COLUMNS == HIDDEN) return multiply_rectified(gradients, layer.back, rows, finish);
    multiply<COLUMNS, L::PADDED / PACK, 1, L::INPUTS>(gradients, layer.back, rows, (L::OUTPUTS + PACK - 1) / PACK,
                                                      finish);
}

// The same through the rectifier before the layer. `input(row)` gives the layer's input for that row.
template <class L, class Input>
STAGE void backward_hidden(const L& layer, const Value* gradients, int rows, Input input, Value* results) {
    backward<HIDDEN>(layer, gradients, rows, [&](int row, int column, Floats sums) {
        Values active = load<Values>(input(row) + column);
        store(results + row * HIDDEN + column, active != 0 ? narrow(sums) : Values(0));
    });
}

constexpr int WIDEST_INPUT = ENCODED > HIDDEN ? ENCODED : HIDDEN;

struct PackedRows {
    alignas(64) u32 inputs[BAND / PACK * WIDEST_INPUT], gradients[BAND / PACK * HIDDEN];
};

// `add_weight_gradient`, for a sparse layer: each input adds the gradients of only those rows in which it is active.
template <class Input> INLINE void add_sparse_gradient(Input input, const Value* gradients, int rows, float* sum) {
    const Value* inputs[BAND];
    alignas(64) u32 active[2][HIDDEN] = {};  // the low and the high half of each input's bits
    for (int row = 0; row < rows; row++) {
        inputs[row] = input(row);
        UNROLL for (int i = 0; i < HIDDEN; i += LANES) {
            u32* bits = active[row / 32] + i;
            store(bits, load<Words>(bits) | (widen(inputs[row] + i) != 0 ? Words(1u << row % 32) : Words(0)));
        }
    }
    auto add = [&](int column, Floats sums) { store(sum + column, load<Floats>(sum + column) + sums); };
    for (int i = 0; i < HIDDEN; i++, sum += HIDDEN) {
        u64 bits = active[0][i] | u64(active[1][i]) << 32;
        multiply_sparse<HIDDEN>(bits, [&](u64 row) { return inputs[row][i]; }, gradients, add);
    }
}

// Add a band's share of the gradient of a layer's weights to `sum`, (INPUTS, PADDED).
template <class L, class Input> STAGE void add_weight_gradient(const L&, Input input, const Value* gradients, int rows,
                                                               PackedRows& packed, float* sum) {
    if constexpr (IS_SPARSE<L>) return add_sparse_gradient(input, gradients, rows, sum);
    pack_rows<L::INPUTS>(input, rows, packed.inputs);
    if (PACK > 1) pack_rows<L::PADDED>([&](int row) { return gradients + row * L::PADDED; }, rows, packed.gradients);
    const void* right = PACK > 1 ? (const void*)packed.gradients : gradients;
    multiply<L::PADDED, 1, L::INPUTS>(packed.inputs, right, L::INPUTS, rows / PACK,
                                      [&](int row, int column, Floats sums) {
                                          float* at = sum + row * L::PADDED + column;
                                          store(at, load<Floats>(at) + sums);
                                      });
}

// Real spherical harmonics of degrees 0 to 3, as in radiance/networks.py.
INLINE void write_harmonics(Quad direction, Value* values) {
    float x = direction.x, y = direction.y, z = direction.z, xx = x * x, yy = y * y, zz = z * z;
    float terms[HARMONICS] = {
        SH_0,
        SH_1 * y, SH_2 * z, SH_3 * x,
        SH_4 * x * y, SH_5 * y * z, SH_6 * (3 * zz - 1), SH_7 * x * z,
        SH_8 * (xx - yy),
        SH_9 * y * (3 * xx - yy), SH_10 * x * y * z, SH_11 * y * (5 * zz - 1),
        SH_12 * z * (5 * zz - 3), SH_13 * x * (5 * zz - 1), SH_14 * z * (xx - yy),
        SH_15 * x * (xx - 3 * yy),
    };
    UNROLL for (int i = 0; i < HARMONICS; i += LANES) store(values + i, narrow(load<Floats>(terms + i)));
}

}  // namespace kiln
