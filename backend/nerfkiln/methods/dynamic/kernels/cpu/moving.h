// What the hash grid's kernels call if the field moves, and the operation that trains one. The twin is field.py.
#pragma once
#include "time_grid.h"
#include "training.h"

namespace kiln {

// What the offsets' updates need from a chunk of a step: its samples' and its ties' gradients at their places at rest.
struct OffsetGradients {
    struct Tile {
        PointTile points;  // where they are at their times
        Quad at_rest[TILE];
    };
    int tile_count;
    Tile tiles[(CAPACITY + GROUP) / TILE];
};

// A row of `find_ties` in scene/ties.py.
struct Tie {
    Quad point, anchor, slack;
};
static_assert(sizeof(Tie) == TIE_COLUMNS * sizeof(float));

INLINE Quad without_w(Quad value) { return Quad{value.x, value.y, value.z, 0}; }

// The places at rest of a tile's points. They keep their times.
INLINE void find_rest(const Moving& moving, const PointTile& points, Quad* rest) {
    Quad offsets[TILE] = {};
    for (int level = 0; level < moving.offsets.count; level++) add_level(moving.offsets, level, points, offsets, 1);
    for (int i = 0; i < TILE; i++) rest[i] = points.get(i) + without_w(offsets[i]);
}

STAGE void move_to_rest(const Moving& moving, const PointTile& points, PointTile& moved) {
    Quad rest[TILE];
    find_rest(moving, points, rest);
    for (int i = 0; i < TILE; i++) moved.set(i, rest[i]);
}

template <bool SCATTERED>
STAGE void encode_moving(const HashGrid& field, const PointTile* tiles, int count, Value* features) {
    constexpr int AT_ONCE = 8;  // tiles
    const Moving& moving = field.moving->grids;
    PointTile rest[AT_ONCE];
    for (int first = 0; first < count; first += AT_ONCE) {
        int some = lesser(count - first, AT_ONCE);
        for (int tile = 0; tile < some; tile++) move_to_rest(moving, tiles[first + tile], rest[tile]);
        encode<SCATTERED>(field, rest, some, features);
        for (int tile = 0; tile < some; tile++) {
            alignas(64) Quad changes[TILE * MOST_CHANGE_LEVELS] = {};
            for (int level = 0; level < moving.changes.count; level++) {
                const PointTile& points = moving.changes.levels[level].is_at_rest ? rest[tile] : tiles[first + tile];
                add_level(moving.changes, level, points, changes + level, MOST_CHANGE_LEVELS);
            }
            for (int i = 0; i < TILE; i++, features += ENCODED) {
                UNROLL for (int at = 0; at < 4 * MOST_CHANGE_LEVELS; at += LANES) {
                    Floats still = reinterpret<Floats>(widen(features + at) << 16 * (PACK - 1));
                    store(features + at, narrow(still + load<Floats>(changes + i * MOST_CHANGE_LEVELS + at / 4)));
                }
            }
        }
    }
}

static inline int slab_mark(const Marching& marching, Quad point) {
    auto block = convert<Vector<int, 4>>(point * float(COARSE));
    return slab_at(marching, point.w) * COARSE * COARSE * COARSE + block_number(block.x, block.y, block.z);
}

// The gradients of `tie_loss`, for the ties of a tile of rays from `first` on.
STAGE void pull_ties(const Moving& moving, const Group& group, int first, OffsetGradients::Tile& tile) {
    const Tie* ties[TILE];
    PointTile anchors, ends;
    for (int i = 0; i < TILE; i++) {
        float chance = group.walks[lesser(first + i, group.count - 1)].jitter;
        int row = lesser(int(chance * moving.tie_count), moving.tie_count - 1);
        const Tie* tie = ties[i] = (const Tie*)moving.ties + row;
        tile.points.set(i, tie->point);
        anchors.set(i, tie->anchor);
        ends.set(i, tie->anchor + tie->slack);
    }
    Quad rest[TILE], start[TILE], end[TILE];
    find_rest(moving, tile.points, rest), find_rest(moving, anchors, start), find_rest(moving, ends, end);
    for (int i = 0; i < TILE; i++) {
        Quad miss = rest[i] - (ties[i]->anchor.w < 0 ? ties[i]->anchor : start[i]), free = end[i] - start[i];
        miss -= free * (dot3(miss, free) / (dot3(free, free) + 1e-12f));
        float weight = first + i < group.count ? moving.tie_weight * (ties[i]->anchor.w < 0 ? 1 : FLOW_TIE_SHARE) : 0;
        tile.at_rest[i] = without_w(miss) * (weight / __builtin_sqrtf(dot3(miss, miss) + TIE_SOFTNESS * TIE_SOFTNESS));
    }
}

// Take the chunk's samples to their places at rest, where the hash grid and the changes get their gradients.
static void backward_to_motion(const TrainJob& job, int chunk, const Group& group, Gradients& gradients) {
    const Moving& moving = job.field.moving->grids;
    OffsetGradients& result = job.field.moving->gradients[chunk];
    int count = 0;
    for (; count < gradients.tile_count; count++) {
        GradientTile& tile = gradients.tiles[count];
        for (int level = 0; level < LEVELS; level++)
            if (moving.openings[level] > *moving.progress)
                for (Quad& gradient : tile.features[level]) gradient = 0;
        result.tiles[count].points = tile.points;
        move_to_rest(moving, result.tiles[count].points, tile.points);
        point_gradients(job.field, tile, result.tiles[count].at_rest);
    }
    for (int first = 0; moving.ties && first < group.count; first += TILE)
        pull_ties(moving, group, first, result.tiles[count++]);
    result.tile_count = count;
}

// A task is half of a level. The changes come first, and the finest levels of each, as they take longest.
STAGE void update_time_grids(const TrainJob& job, int task, int thread) {
    const MovingJob& moving = *job.field.moving;
    const TimeGrid &offsets = moving.grids.offsets, &changes = moving.grids.changes;
    int level = offsets.count + changes.count - 1 - task / 2;
    if (int change = level - offsets.count; change >= 0)
        return update_half(job.update, moving, changes, change, task % 2, thread, [&](auto visit) {
            bool is_at_rest = changes.levels[change].is_at_rest;
            for (int chunk = 0; chunk < job.update.chunks; chunk++) {
                const Gradients& each = job.update.gradients[chunk];
                for (int i = 0; i < each.tile_count; i++)
                    visit(is_at_rest ? each.tiles[i].points : moving.gradients[chunk].tiles[i].points,
                          each.tiles[i].features[change]);
            }
        });
    update_half(job.update, moving, offsets, level, task % 2, thread, [&](auto visit) {
        for (const OffsetGradients* each = moving.gradients; each < moving.gradients + job.update.chunks; each++)
            for (int i = 0; i < each->tile_count; i++) visit(each->tiles[i].points, each->tiles[i].at_rest);
    });
}

STAGE void train_moving(TrainJob& job, const Worker& worker) {
    const Moving& moving = job.field.moving->grids;
    auto run = [&](int chunk, Random random) { run_chunk(job, chunk, random, *(TrainSpace*)worker.workspace); };
    take_steps(job.update, worker, run, [&] { gather_reports(job); }, 2 * (moving.offsets.count + moving.changes.count),
               [&](int task) { update_time_grids(job, task, worker.number); });
}

}  // namespace kiln
