// The backward pass through both networks and into the table. A warp takes sixteen kept samples, and finds their
// activations again from their features: on the tensor cores that is quicker than storing and fetching them.
#pragma once
#include "marching.h"
#include "step.h"

namespace kiln {

constexpr int BACKWARD_WARPS = BACKWARD_THREADS / WARP;
constexpr float LARGEST_HALF = 65504;
// Each step scales its largest gradient to this. The layers may then magnify it 4,000 times before a half overflows,
// and a gradient 250,000 times smaller is still a normal number.
constexpr float SCALED_SIZE = 16;

// A warp's part of the block's shared memory.
union Staging {
    struct {
        StoredTile inputs[HIDDEN_TILES], gradients[HIDDEN_TILES];  // of one layer, transposed
    } layer;
    Quad pulls[TILE][LEVELS];  // the gradient at the features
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

// The gradients of the cameras' shifts and turns. Two lanes take each, and half of its levels.
INLINE void push_cameras(const Job& job, const KeptSample& sample, const Quad* pulls, bool is_real) {
    Quad position = sample.position, point = to_grid(job, position), force = {};
    for (int level = lane() / TILE; level < LEVELS; level += WARP / TILE)
        force += point_gradient(job, ((const Level*)job.levels)[level], point, pulls[level]);
    force += from_lane3(force, lane() ^ TILE);
    if (!is_real || lane() >= TILE) return;
    if (job.unbounded) {
        float remote = remoteness(position);
        auto slope_of_remoteness = [=](float along) { return 2 * fabsf(along) >= remote ? copysignf(2, along) : 0; };
        float at_remoteness = dot3(force, position) * (1 - remote) / (remote * remote * remote);
        force = contraction(remote) * force + at_remoteness * each(position, slope_of_remoteness);
    }
    float* sums = job.view_gradients + 12 * sample.view;
    atomic_add3(sums, force);
    atomic_add3(sums + 3, cross(position - pose_column(job, sample.view, 3), force));
}

struct BackwardPass {
    WeightGradient<DENSITY_IN> density_in;
    WeightGradient<DENSITY_OUT> density_out;
    WeightGradient<COLOUR_IN> colour_in;
    WeightGradient<COLOUR_MIDDLE> colour_middle;
    WeightGradient<COLOUR_OUT> colour_out;

    // The whole block must call this, each warp with its own `first`. Rows past `count` repeat the last sample, with
    // no gradient. The weights come through the cache: a block reads them too seldom to gain from a copy.
    INLINE void take_tile(const Job& job, Staging* staging, int first, int count, float scale) {
        const PackedNetwork& network = *(const PackedNetwork*)job.network;
        const StoredTile *ahead = network.ahead, *back = network.back;
        const KeptSample* kept = (const KeptSample*)job.kept;
        auto sample_of = [&](int row) -> const KeptSample& { return kept[min(first + row, count - 1)]; };
        const KeptSample &upper = sample_of(row_of_lane(0)), &lower = sample_of(row_of_lane(1));

        Features features = load_features(upper.features, lower.features);
        Hidden hidden = forward_hidden<DENSITY_IN>(ahead, features);
        Tile harmonics = join(harmonics_of_lane(load3(upper.direction)), harmonics_of_lane(load3(lower.direction)));
        Strip<2> colour_inputs = {{narrow(forward<DENSITY_OUT>(ahead, hidden, 0)), harmonics}};
        Hidden first_hidden = forward_hidden<COLOUR_IN>(ahead, colour_inputs);
        Hidden second_hidden = forward_hidden<COLOUR_MIDDLE>(ahead, first_hidden);

        // The colours and the density's logarithm are all in the first quarter of their tiles' columns.
        Sums raw = {};
        UNROLL for (int half = 0; half < 2; half++)
            if (quarter() == 0 && first + row_of_lane(half) < count)
                raw.rows[half] = scale * (half ? lower : upper).gradient;
        Strip<1> at_colour = {{narrow(Sums{{with_w(raw.rows[0], 0), with_w(raw.rows[1], 0)}})}};
        colour_out.add(staging, second_hidden, at_colour);
        Hidden at_second = backward_hidden<COLOUR_OUT>(back, at_colour, second_hidden);
        colour_middle.add(staging, first_hidden, at_second);
        Hidden at_first = backward_hidden<COLOUR_MIDDLE>(back, at_second, first_hidden);
        colour_in.add(staging, colour_inputs, at_first);
        Sums geometry_sums = backward<COLOUR_IN>(back, at_first, 0);
        UNROLL for (int half = 0; half < 2; half++) geometry_sums.rows[half].x += raw.rows[half].w;
        Strip<1> at_geometry = {{saturated(geometry_sums)}};
        density_out.add(staging, hidden, at_geometry);
        Hidden at_hidden = backward_hidden<DENSITY_OUT>(back, at_geometry, hidden);
        density_in.add(staging, features, at_hidden);

        auto& pulls = staging[warp()].pulls;
        UNROLL for (int i = 0; i < FEATURE_TILES; i++) {
            Sums at_features = backward<DENSITY_IN>(back, at_hidden, i);
            UNROLL for (int half = 0; half < 2; half++)
                pulls[row_of_lane(half)][level_of_lane(i)] = (1 / scale) * at_features.rows[half];
        }
        __syncwarp();
        int row = lane() % TILE, rows = min(count - first, TILE);
        scatter(job, pulls, to_grid(job, sample_of(row).position), rows);
        if (job.refine_poses) push_cameras(job, sample_of(row), pulls[row], row < rows);
        __syncwarp();  // the next tile will be staged over the pulls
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
