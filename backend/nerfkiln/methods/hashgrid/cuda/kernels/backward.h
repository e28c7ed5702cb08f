// The backward pass through both networks and into the table. A warp takes sixteen kept samples, and finds their
// activations again from their features: on the tensor cores that is quicker than storing and fetching them.
#pragma once
#include "gradients.h"
#include "marching.h"
#include "motion.h"
#include "step.h"

namespace kiln {

// Each step scales its largest gradient to this. The layers may then magnify it 4,000 times before a half overflows,
// and a gradient 250,000 times smaller is still a normal number.
constexpr float SCALED_SIZE = 16;

// The gradients of the cameras' shifts and turns. Two lanes take each, and half of its levels.
INLINE void push_cameras(const Job& job, const KeptSample& sample, Quad point, const Quad* pulls, bool is_real) {
    Quad position = sample.position, force = {};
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

// The whole block must call this, each warp with its own `first`. Rows past `count` repeat the last sample, with no
// gradient. The weights come through the cache: a block reads them too seldom to gain from a copy.
INLINE void take_tile_backward(const Job& job, Staging* staging, int first, int count, float scale,
                               NetworkGradients& gradients) {
    const PackedNetwork& network = *(const PackedNetwork*)job.network;
    const KeptSample* kept = (const KeptSample*)job.kept;
    auto sample_of = [&](int row) -> const KeptSample& { return kept[min(first + row, count - 1)]; };
    const KeptSample &upper = sample_of(row_of_lane(0)), &lower = sample_of(row_of_lane(1));

    Activations found;
    found.features = load_features(upper.features, lower.features);
    found.run_first(network.ahead);
    Tile harmonics = join(harmonics_of_lane(load3(upper.direction)), harmonics_of_lane(load3(lower.direction)));
    found.run_second(network.ahead, harmonics);

    // The colours and the density's logarithm are all in the first quarter of their tiles' columns.
    Sums at_colour = {}, at_density = {};
    UNROLL for (int half = 0; half < 2; half++)
        if (quarter() == 0 && first + row_of_lane(half) < count) {
            Quad gradient = scale * (half ? lower : upper).gradient;
            at_colour.rows[half] = with_w(gradient, 0);
            at_density.rows[half].x = gradient.w;
        }
    Hidden at_hidden = gradients.add(network.back, staging, found, narrow(at_colour), at_density);

    Staging& own = staging[warp()];
    UNROLL for (int i = 0; i < FEATURE_TILES; i++)
        own.store_pulls(i, backward<DENSITY_IN>(network.back, at_hidden, i), 1 / scale);
    __syncwarp();
    int row = lane() % TILE, rows = min(count - first, TILE);
    Quad point = to_grid(job, sample_of(row).position);
    point = backward_to_motion(job, point, sample_of(row).view, own.pulls[row], row < rows);
    scatter(job, own.pulls, point, rows);
    if (job.refine_poses) push_cameras(job, sample_of(row), point, own.pulls[row], row < rows);
    __syncwarp();  // the next tile will be staged over the pulls
}

}  // namespace kiln
