// Reading and training a grid of place and time. The twin is time_grid.py, which also explains the table.
#pragma once
#include "update.h"

namespace kiln {

struct TimeLevel {
    Level half;  // the first: the even knots
    int spans, stride, is_at_rest;
};

// Call `visit(entry, share)` for the eight corners of a point's cell, in one half of a level. Its w is its time.
template <class Visit> INLINE void each_corner(const TimeGrid& grid, int index, int half, Quad point, Visit visit) {
    TimeLevel level = grid.levels[index];
    Cell cell({level.half.resolution, 0, 0, level.half.mask, NO_AXIS}, point);
    float time = clamp(point.w, 0, BELOW_ONE) * level.spans, later = time - int(time);
    int is_later = (int(time) ^ half) & 1;
    u32 moved = u32(int(time) + is_later) / 2 * level.stride, wrap = level.half.mask ? level.half.mask : ~0u;
    float share = grid.gains[index] * (is_later ? later : 1 - later);
    UNROLL for (int e = 0; e < 4; e++) {
        u32 edge = level.half.first + half * level.half.entries + ((cell.edges[e] + moved) & wrap);
        UNROLL for (int end = 0; end < 2; end++)
            visit(edge + end, share * cell.share_of_edge(e) * cell.share_of_end(end));
    }
}

INLINE Quad value_of_half(const TimeGrid& grid, int index, int half, Quad point) {
    Quad sum = {};
    each_corner(grid, index, half, point,
                [&](u32 entry, float share) { sum += share * widen(((const Halves*)grid.table)[entry]); });
    return sum;
}

// Nothing is added to a level that is not yet open.
INLINE void scatter_to_half(const Job& job, const TimeGrid& grid, int index, int half, Quad point, Quad gradient) {
    if (grid.openings[index] > *job.moving.progress) return;
    each_corner(grid, index, half, point, [&](u32 entry, float share) {
        atomic_add4(grid.gradient + 4 * u64(entry), share * gradient);
        grid.touched[entry / LINE] = 1;
    });
}

// The hash grid's update, on another table.
INLINE void update_time_grid(Job job, const TimeGrid& grid, u8* lines) {
    job.table = grid.table, job.table_variance = grid.variance, job.table_decay = grid.decay;
    job.table_gradient = grid.gradient, job.touched = grid.touched;
    for (int span = warp_in_grid(); span < grid.touched_spans; span += warps_in_grid()) update_span(job, span, lines);
}

}  // namespace kiln
