// Reading and training a grid of place and time. The twin is time_grid.py, which also explains the table.
#pragma once
#include "update.h"

namespace kiln {

struct TimeLevel {
    Level half;  // the first: the even knots
    int spans, stride, is_at_rest;
};

// The cells of a tile's points on one level: for each half, four edges along x, as in `Cells`.
struct TimeCells {
    alignas(64) u32 edges[2][4][TILE];  // within the half
    alignas(64) float shares[2][4][TILE], x[TILE];

    template <int HALVES> void find(const TimeLevel& level, const PointTile& points, int first_half = 0) {
        u32 wrap = level.half.mask ? level.half.mask : ~0u;
        UNROLL for (int first = 0; first < TILE; first += LANES) {
            Cells cells = find_cells(level.half, points, first);
            Floats time = load<Floats>(points.time + first) * float(level.spans);
            Ints before = convert<Ints>(time);
            Floats later = time - convert<Floats>(before);
            store(x + first, cells.x);
            UNROLL for (int i = 0; i < HALVES; i++) {
                Ints is_later = (before ^ (first_half + i)) & 1;
                Words moved = convert<Words>((before + is_later) >> 1) * u32(level.stride);
                Floats share = is_later != 0 ? later : 1 - later;
                UNROLL for (int e = 0; e < 4; e++) {
                    store(edges[i][e] + first, (cells.edges[e] + moved) & wrap);
                    Floats across = (e & 1 ? cells.y : 1 - cells.y) * (e & 2 ? cells.z : 1 - cells.z);
                    store(shares[i][e] + first, share * across);
                }
            }
        }
    }
};

// Add one level's value at each of a tile's points to `sums`, which lie `stride` apart.
STAGE void add_level(const TimeGrid& grid, int index, const PointTile& points, Quad* sums, int stride) {
    const TimeLevel& level = grid.levels[index];
    const u64* even = (const u64*)grid.table + level.half.first;
    const u64* halves[] = {even, even + level.half.entries};
    const float gain = grid.gains[index];
    TimeCells cells;
    cells.find<2>(level, points);
    _Pragma("clang loop unroll_count(2)") for (int i = 0; i < TILE; i++) {
        Edge ends[2] = {};
        UNROLL for (int half = 0; half < 2; half++)
            UNROLL for (int e = 0; e < 4; e++)
                ends[half] += cells.shares[half][e][i] *
                              from_halves(load<Vector<u16, 8>>(halves[half] + cells.edges[half][e][i]));
        Edge both = ends[0] + ends[1];
        sums[i * stride] += gain * mix(Quad(both.lo), Quad(both.hi), Quad(cells.x[i]));
    }
}

// Move one half of a level. `each_tile(visit)` calls `visit(points, gradients)` for all of the step's tiles.
template <class EachTile>
INLINE void update_half(UpdateJob job, const MovingJob& moving, const TimeGrid& grid, int index, int half, int thread,
                        EachTile each_tile) {
    if (grid.openings[index] > *moving.grids.progress) return;
    const TimeLevel level = grid.levels[index];
    const float gain = grid.gains[index];
    Quad* gradient = moving.scratch[thread];
    u8* touched = (u8*)(gradient + moving.scratch_entries);
    each_tile([&](const PointTile& points, const Quad* at_values) {
        TimeCells cells;
        cells.find<1>(level, points, half);
        _Pragma("clang loop unroll(disable)") for (int i = 0; i < TILE; i++) {
            Edge at_ends = share_out(gain * at_values[i], cells.x[i]);
            UNROLL for (int e = 0; e < 4; e++) {
                u64 entry = cells.edges[0][e][i];
                store(gradient + entry, load<Edge>(gradient + entry) + cells.shares[0][e][i] * at_ends);
                touched[entry / LINE] = touched[(entry + 1) / LINE] = 1;
            }
        }
    });
    job.field.table = grid.table, job.table_variance = grid.variance, job.table_decay = grid.decay;
    apply_to_table(job, level.half.first + half * level.half.entries, {0, level.half.entries, gradient, touched});
}

}  // namespace kiln
