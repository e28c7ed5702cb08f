// In place of the hash grid's file of this name. A point's w is its time. The twin is field.py.
// Lanes r and 16 + r work on the same point, each on one half of every level.
// Loops over halves and levels stay rolled up, or their overlapping loads would take too many registers.
#pragma once
#include "time_grid.h"

namespace kiln {

static_assert(WARP == 2 * TILE && MOST_CHANGE_LEVELS == 4, "a quarter of the lanes reads each level of the changes");

// It keeps its time.
INLINE Quad to_rest(const Job& job, Quad point) {
    Quad offset = {};
    _Pragma("unroll 1") for (int level = 0; level < job.moving.offsets.count; level++)
        offset += value_of_half(job.moving.offsets, level, lane() / TILE, point);
    return point + with_w(offset + from_lane3(offset, lane() ^ TILE), 0);
}

INLINE void push_offsets(const Job& job, Quad point, Quad at_rest) {
    for (int level = 0; level < job.moving.offsets.count; level++)
        scatter_to_half(job, job.moving.offsets, level, lane() / TILE, point, with_w(at_rest, 0));
}

INLINE Features encode_samples(const Job& job, const Level* levels, Quad point, int first_lane) {
    const TimeGrid& grid = job.moving.changes;
    point = from_lane4(point, first_lane + lane() % TILE);
    Quad rest = to_rest(job, point), rests[2], changes[2] = {};
    UNROLL for (int row = 0; row < 2; row++) {
        Quad now = from_lane4(point, row_of_lane(row));
        rests[row] = with_w(from_lane3(rest, row_of_lane(row)), now.w);
        _Pragma("unroll 1") for (int half = 0; half < 2 && quarter() < grid.count; half++)
            changes[row] += value_of_half(grid, quarter(), half, grid.levels[quarter()].is_at_rest ? rests[row] : now);
    }
    Features features;
    UNROLL for (int i = 0; i < FEATURE_TILES; i++) {
        Level level = levels[level_of_lane(i)];
        features.tiles[i] = join(interpolate(job, level, rests[0], i ? Quad{} : changes[0]),
                                 interpolate(job, level, rests[1], i ? Quad{} : changes[1]));
    }
    return features;
}

INLINE Quad backward_to_motion(const Job& job, Quad point, int view, Quad* pulls, bool is_real) {
    point.w = job.view_times[view];
    const Moving& moving = job.moving;
    Quad rest = to_rest(job, point), at_rest = {};
    for (int level = lane() / TILE; level < LEVELS; level += 2) {
        if (moving.openings[level] > *moving.progress) pulls[level] = {};
        else at_rest += point_gradient(job, ((const Level*)job.levels)[level], rest, pulls[level]);
    }
    __syncwarp();  // lanes now read the pulls that others cleared
    at_rest += from_lane3(at_rest, lane() ^ TILE);
    if (is_real) {
        push_offsets(job, point, at_rest);
        for (int level = 0; level < moving.changes.count; level++) {
            Quad place = moving.changes.levels[level].is_at_rest ? rest : point;
            scatter_to_half(job, moving.changes, level, lane() / TILE, place, pulls[level]);
        }
    }
    return rest;
}

}  // namespace kiln
