// The multiresolution hash encoding. Points are in the grid's cube, 0 to 1.
#pragma once
#include "tiles.h"

namespace kiln {

constexpr int FEATURE_TILES = LEVELS / 4;
using Features = Strip<FEATURE_TILES>;

struct Level {
    int resolution, first, entries, mask, flat_axis;

    // A plane's two axes become x and y, and its z is 0.
    INLINE Quad to_own_axes(Quad v) const {
        return {flat_axis == 0 ? v.y : v.x, flat_axis <= 1 ? v.z : v.y, flat_axis == NO_AXIS ? v.z : 0, 0};
    }
    INLINE Quad from_own_axes(Quad v) const {
        if (flat_axis == NO_AXIS) return v;
        return {flat_axis == 0 ? 0 : v.x, flat_axis == 0 ? v.x : flat_axis == 1 ? 0 : v.y, flat_axis == 2 ? 0 : v.y, 0};
    }
};

INLINE int level_of_lane(int tile) { return 4 * tile + quarter(); }

// The cell of a point on one level. It has four edges along x: edge e lies at +y if e & 1, and +z if e & 2.
// A plane's has the first two. The two ends of an edge are neighbours in the table.
struct Cell {
    u32 edges[4];  // each one's first entry
    int edge_count;
    Quad within;

    INLINE Cell(Level level, Quad point) {
        Quad scaled = float(level.resolution) * clamp(level.to_own_axes(point), 0, BELOW_ONE);
        edge_count = level.flat_axis == NO_AXIS ? 4 : 2;
        u32 x = u32(scaled.x), y = u32(scaled.y), z = u32(scaled.z), side = level.resolution + 1;
        within = scaled - Quad{float(x), float(y), float(z), 0};
        u32 y_stride = level.mask ? Y_PRIME : side, z_stride = level.mask ? Z_PRIME : side * side;
        UNROLL for (int e = 0; e < 4; e++) {
            u32 along_y = (y + (e & 1)) * y_stride, along_z = (z + (e >> 1)) * z_stride;
            edges[e] = level.first + x + (level.mask ? (along_y ^ along_z) & level.mask : along_y + along_z);
        }
    }

    INLINE float share_of_edge(int e) const {
        return (e & 1 ? within.y : 1 - within.y) * (e & 2 ? within.z : 1 - within.z);
    }
    INLINE float share_of_end(int end) const { return end ? within.x : 1 - within.x; }
    INLINE Quad entry(const Job& job, int e, int end) const {
        return widen(((const Halves*)job.table + edges[e])[end]);
    }
};

INLINE Halves interpolate(const Job& job, Level level, Quad point, Quad sum = {}) {
    Cell cell(level, point);
    UNROLL for (int e = 0; e < 4; e++)
        UNROLL for (int end = 0; end < 2; end++)
            if (e < cell.edge_count) sum += cell.share_of_edge(e) * cell.share_of_end(end) * cell.entry(job, e, end);
    return narrow(sum);
}

// The features at the points of sixteen lanes from `first_lane` on. Each lane interpolates just the levels and rows
// that the tensor cores want from it, so the features never pass through memory.
INLINE Features encode(const Job& job, const Level* levels, Quad point, int first_lane) {
    Quad upper = from_lane3(point, first_lane + row_of_lane(0)), lower = from_lane3(point, first_lane + row_of_lane(1));
    Features features;
    UNROLL for (int i = 0; i < FEATURE_TILES; i++) {
        Level level = levels[level_of_lane(i)];
        features.tiles[i] = join(interpolate(job, level, upper), interpolate(job, level, lower));
    }
    return features;
}

// From the features of the lane's two rows, each stored level by level.
INLINE Features load_features(const Halves* upper, const Halves* lower) {
    Features features;
    UNROLL for (int i = 0; i < FEATURE_TILES; i++)
        features.tiles[i] = join(upper[level_of_lane(i)], lower[level_of_lane(i)]);
    return features;
}

// The gradient at a point, from that at its features on one level.
INLINE Quad point_gradient(const Job& job, Level level, Quad point, Quad upstream) {
    Cell cell(level, point);
    Quad gradient = {};
    UNROLL for (int e = 0; e < 4; e++) {
        if (e >= cell.edge_count) continue;
        float start = dot4(upstream, cell.entry(job, e, 0)), end = dot4(upstream, cell.entry(job, e, 1));
        float middle = mix(start, end, cell.within.x);
        gradient.x += (end - start) * cell.share_of_edge(e);
        gradient.y += (e & 1 ? middle : -middle) * (e & 2 ? cell.within.z : 1 - cell.within.z);
        gradient.z += (e & 2 ? middle : -middle) * (e & 1 ? cell.within.y : 1 - cell.within.y);
    }
    return float(level.resolution) * level.from_own_axes(gradient);
}

// Add the gradients at the features of `rows` samples to the table's. Lane r has the point of row r.
// The cache serves one instruction's additions to neighbouring addresses together, so neighbouring lanes share out the
// eight floats of an edge: two lanes where a lane can add four at once, and otherwise eight.
INLINE void scatter(const Job& job, const Quad (*pulls)[LEVELS], Quad point, int rows) {
#if __CUDA_ARCH__ >= 900
    constexpr int EDGE_LANES = 2;
#else
    constexpr int EDGE_LANES = 8;
#endif
    int end = lane() % EDGE_LANES / (EDGE_LANES / 2), feature = lane() % (EDGE_LANES / 2);
    for (int first = 0; first < rows * LEVELS; first += WARP / EDGE_LANES) {
        int item = first + lane() / EDGE_LANES, row = item / LEVELS, level = item % LEVELS;
        Cell cell(((const Level*)job.levels)[level], from_lane3(point, row));
        if (row >= rows) continue;
        UNROLL for (int e = 0; e < 4; e++) {
            if (e >= cell.edge_count) continue;
            u32 entry = cell.edges[e] + end;
            float share = cell.share_of_edge(e) * cell.share_of_end(end);
            float* sums = job.table_gradient + 4 * u64(entry);
            if constexpr (EDGE_LANES == 2) atomic_add4(sums, share * pulls[row][level]);
            else atomicAdd(sums + feature, share * ((const float*)&pulls[row][level])[feature]);
            if (feature == 0) job.touched[entry / LINE] = 1;
        }
    }
}

}  // namespace kiln
