// The optimiser: Muon or Adam for a layer, in one block, and RMSprop for the touched entries of the table.
// Each returns the gradient that it reads to zero, ready for the next step.
#pragma once
#include "network.h"

namespace kiln {

constexpr int UPDATE_WARPS = UPDATE_THREADS / WARP;
constexpr float TINY = 1e-30f;  // keeps a root off zero
static_assert(UPDATE_WARPS >= HIDDEN_TILES * HIDDEN_TILES);

// The tile of a layer's weights that a warp looks after. A small layer leaves some warps without one.
struct OwnTile {
    int layer, input, output;
    bool exists;

    INLINE explicit OwnTile(int layer)
        : layer(layer), input(warp() / HIDDEN_TILES), output(warp() % HIDDEN_TILES),
          exists(input < input_tiles(layer) && output < output_tiles(layer)) {}

    // Move the lane's share of the tile from or to an (inputs, outputs) matrix. Padding reads as zero.
    INLINE Sums load(const float* matrix) const {
        Sums sums = {};
        each_weight(sums, [&](float& value, int index) { value = matrix[index]; });
        return sums;
    }
    INLINE void store(float* matrix, Sums sums) const {
        each_weight(sums, [&](float& value, int index) { matrix[index] = value; });
    }

    template <class Visit> INLINE void each_weight(Sums& sums, Visit visit) const {
        int width = layer == COLOUR_OUT ? COLOUR_OUTPUTS : TILE * output_tiles(layer);
        int column = TILE * output + 4 * quarter();
        if (!exists || column >= width) return;
        UNROLL for (int half = 0; half < 2; half++) {
            int index = (TILE * input + renumbered_row_of_lane(half)) * width + column;
            visit(sums.rows[half].x, index);
            visit(sums.rows[half].y, index + 1);
            visit(sums.rows[half].z, index + 2);
            if (column + 3 < width) visit(sums.rows[half].w, index + 3);
        }
    }

    INLINE void pack(const Job& job, Sums weights) const {
        if (!exists) return;
        PackedNetwork& network = *(PackedNetwork*)job.network;
        Tile tile = narrow(weights);
        network.back[tile_number(layer, input, output)].store(tile);
        network.ahead[tile_number(layer, input, output)].store(transposed(tile));
    }

    INLINE Sums take_gradient(const Job& job) const {
        Sums gradient = {};
        if (!exists) return gradient;
        Quad* stored = (Quad*)job.weight_gradients + tile_number(layer, input, output) * 2 * WARP + lane();
        UNROLL for (int half = 0; half < 2; half++) {
            gradient.rows[half] = stored[half * WARP];
            stored[half * WARP] = {};
        }
        return gradient;
    }
};

struct NewtonSchulz {
    using Matrix = StoredTile[HIDDEN_TILES][HIDDEN_TILES];
    Matrix x, gram, polynomial;
    float squares[UPDATE_WARPS];

    // Bring the singular values of the layer's matrix near 1: X becomes a X + (b G + c G G) X, where G is X X^T.
    // The products are in half precision, and X itself stays in single. The whole block must call this.
    INLINE Sums orthogonalised(const OwnTile& own, Sums matrix) {
        float own_squares = total(dot4(matrix.rows[0], matrix.rows[0]) + dot4(matrix.rows[1], matrix.rows[1]));
        if (lane() == 0) squares[warp()] = own_squares;
        __syncthreads();  // the norm is known
        float scale = rsqrtf(total(lane() < UPDATE_WARPS ? squares[lane()] : 0) + TINY);
        UNROLL for (Quad& row : matrix.rows) row = scale * row;

        int i = own.input, j = own.output, height = input_tiles(own.layer), width = output_tiles(own.layer);
        bool is_in_gram = i < height && j < height;
        for (int round = 0; round < MUON_ROUNDS; round++) {
            if (own.exists) x[i][j].store(narrow(matrix));
            __syncthreads();  // X is whole
            Sums own_gram = {}, square = {}, product = {};
            if (is_in_gram) {
                UNROLL for (int k = 0; k < HIDDEN_TILES; k++)
                    if (k < width) add_product(own_gram, x[i][k].load(), x[j][k].load());
                gram[i][j].store(narrow(own_gram));
            }
            __syncthreads();  // G is whole
            if (is_in_gram) {
                UNROLL for (int k = 0; k < HIDDEN_TILES; k++)
                    if (k < height) add_product(square, gram[i][k].load(), gram[j][k].load());
                polynomial[i][j].store(narrow(combined(MUON_B, own_gram, MUON_C, square)));
            }
            __syncthreads();  // the polynomial is whole
            if (own.exists)
                UNROLL for (int k = 0; k < HIDDEN_TILES; k++)
                    if (k < height) add_product(product, polynomial[i][k].load(), transposed(x[k][j].load()));
            matrix = combined(MUON_A, matrix, 1, product);
            __syncthreads();  // X may be replaced
        }
        return matrix;
    }
};

// The whole block must call this.
INLINE void update_layer(const Job& job, int layer, NewtonSchulz& iteration) {
    OwnTile own(layer);
    static_assert(MUON_NARROWEST <= TILE);
    bool takes_muon = layer != COLOUR_OUT || COLOUR_OUTPUTS >= MUON_NARROWEST;
    Sums gradient = own.take_gradient(job), change;
    Sums means = own.load(job.weight_means[layer]), variances = own.load(job.weight_variances[layer]);
    UNROLL for (int half = 0; half < 2; half++) {
        Quad slope = gradient.rows[half];
        Quad mean = means.rows[half] = mix(slope, means.rows[half], MEAN_BETA);
        Quad variance = variances.rows[half] = mix(slope * slope + all(TINY), variances.rows[half], VARIANCE_BETA);
        change.rows[half] =
            takes_muon ? mix(slope, mean, MEAN_BETA) : mean * each(variance, [](float value) { return rsqrtf(value); });
    }
    own.store(job.weight_means[layer], means);
    own.store(job.weight_variances[layer], variances);
    if (takes_muon) change = iteration.orthogonalised(own, change);
    float rate = job.network_lr * (takes_muon ? MUON_LR_FACTOR : 1), kept = 1 - job.network_lr * job.network_decay;
    Sums weights = combined(kept, own.load(job.weights[layer]), -rate, change);
    own.store(job.weights[layer], weights);
    own.pack(job, weights);
}

// An entry's four values share a variance. One with no gradient is left as it is.
INLINE void update_entry(const Job& job, u32 entry) {
    // All three loads start before any is needed: they miss the cache, and their waits overlap.
    Quad gradient = ((const Quad*)job.table_gradient)[entry], value = widen(((const Halves*)job.table)[entry]);
    float variance = job.table_variance[entry], square = 0.25f * dot4(gradient, gradient);
    bool has_gradient = square > 0;
    variance = has_gradient ? mix(square + TINY, variance, job.table_beta) : variance;
    Quad change = clamp(rsqrtf(variance + TINY) * gradient, -job.table_clip, job.table_clip) + job.table_decay * value;
    // Stored even if unchanged: whole sectors of memory are written faster than parts of them.
    ((Halves*)job.table)[entry] = narrow(has_gradient ? value - job.table_lr * change : value);
    job.table_variance[entry] = variance;
    ((Quad*)job.table_gradient)[entry] = {};
}

// A warp reads a span of flags, four to a lane, and lists the touched lines so that every lane then has an entry.
INLINE void update_span(const Job& job, int span, u8* lines) {
    static_assert(SPAN == 4 * WARP);
    u32* own_flags = (u32*)job.touched + i64(span) * WARP + lane();
    u32 flags = *own_flags;
    if (!ballot(flags)) return;
    *own_flags = 0;
    int count = 0, slot = 0;
    UNROLL for (int i = 0; i < 4; i++) {
        u32 votes = ballot(flags >> 8 * i & 1);
        count += __popc(votes);
        slot += count_before(votes, lane());
    }
    UNROLL for (int i = 0; i < 4; i++)
        if (flags >> 8 * i & 1) lines[slot++] = u8(4 * lane() + i);
    __syncwarp();
    for (int i = lane(); i < count * LINE; i += WARP)
        update_entry(job, (span * SPAN + lines[i / LINE]) * LINE + i % LINE);
    __syncwarp();  // the next span will write over the list
}

struct UpdateSpace {
    NewtonSchulz iteration;
    u8 lines[UPDATE_WARPS][SPAN];
};

// The first blocks take a layer each, and at least one more must take the table. The layers' long chains of small
// products then run while the table waits on memory.
INLINE void update_all(const Job& job, UpdateSpace& space) {
    if (blockIdx.x < LAYERS) return update_layer(job, blockIdx.x, space.iteration);
    // Neighbouring spans go to different blocks: those of the coarse levels are touched throughout.
    int blocks = gridDim.x - LAYERS;
    for (int span = warp() * blocks + blockIdx.x - LAYERS; span < job.touched_spans; span += blocks * UPDATE_WARPS)
        update_span(job, span, space.lines[warp()]);
}

// One block for each layer.
KERNEL(UPDATE_THREADS, 1) pack_network(const __grid_constant__ Job job) {
    OwnTile own(blockIdx.x);
    own.pack(job, own.load(job.weights[blockIdx.x]));
}

}  // namespace kiln
