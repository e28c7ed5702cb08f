// The multiresolution hash encoding. Points are in the grid's cube, 0 to 1.
// The twin is `encode` in radiance/kernels/reference.py, which also explains the table.
#pragma once
#include "network.h"

namespace kiln {

struct Level {
    int resolution, first, entries, mask, flat_axis;

    bool is_plane() const { return flat_axis != NO_AXIS; }
};

struct PointTile {
    alignas(64) float x[TILE], y[TILE], z[TILE], time[MOVING * TILE];

    // Whatever the point, even NaN, what is stored lies in a cell. In a field that moves, its w is its time.
    void set(int i, Quad point) {
        point = clamp(point, 0.f, BELOW_ONE);
        x[i] = point.x, y[i] = point.y, z[i] = point.z;
        if constexpr (MOVING) time[i] = point.w;
    }
    Quad get(int i) const { return Quad{x[i], y[i], z[i], MOVING ? time[i] : 0}; }
};

// Kernels work on whole tiles and index the table by every point of them, so the rows after the first `count` need
// valid points too. Whatever an earlier operation left there may not be a point at all.
INLINE void pad_points(PointTile* tiles, int count) {
    for (int i = count; i % TILE; i++) tiles[i / TILE].set(i % TILE, 0);
}

// The cells of LANES points on one level. A cell has four edges along x: edge e lies at +y if e & 1, and +z if e & 2.
// The two ends of an edge are neighbours in the table. A plane's own axes are x and y, so its cells have two edges.
struct Cells {
    Words edges[4];  // each one's first entry, within the level
    Floats x, y, z;  // within the cell
};

INLINE Cells find_cells(const Level& level, const PointTile& points, int first) {
    float scale = float(level.resolution);
    Floats x = load<Floats>((level.flat_axis == 0 ? points.y : points.x) + first) * scale;
    Floats y = load<Floats>((level.flat_axis <= 1 ? points.z : points.y) + first) * scale;
    Floats z = load<Floats>(points.z + first) * (level.is_plane() ? 0 : scale);
    Ints i = convert<Ints>(x), j = convert<Ints>(y), k = convert<Ints>(z);
    Cells cells = {.x = x - convert<Floats>(i), .y = y - convert<Floats>(j), .z = z - convert<Floats>(k)};
    u32 side = level.resolution + 1;
    u32 y_stride = level.mask ? Y_PRIME : side, z_stride = level.mask ? Z_PRIME : level.is_plane() ? 0 : side * side;
    Words a = convert<Words>(i), b = convert<Words>(j) * y_stride, c = convert<Words>(k) * z_stride;
    Words along_y[] = {b, b + y_stride}, along_z[] = {c, c + z_stride};
    if (level.mask) {
        UNROLL for (int e = 0; e < 4; e++) cells.edges[e] = a + ((along_y[e & 1] ^ along_z[e >> 1]) & u32(level.mask));
    } else {
        UNROLL for (int e = 0; e < 4; e++) cells.edges[e] = a + along_y[e & 1] + along_z[e >> 1];
    }
    return cells;
}

using Edge = Vector<float, 8>;  // the features at both ends

INLINE Edge join(Quad low, Quad high) { return __builtin_shufflevector(low, high, 0, 1, 2, 3, 4, 5, 6, 7); }

// An edge may lie across two cache lines, and one line that was not fetched stalls all the work behind it.
template <class Entry> INLINE void prefetch_edge(const Entry* first) {
    __builtin_prefetch(first);
    __builtin_prefetch(first + 1);
}

// What each end of an edge gets of a gradient at `x` along it.
INLINE Edge share_out(Quad gradient, float x) { return join(gradient - x * gradient, x * gradient); }

// The cells of a tile's points on every level.
struct TileCells {
    alignas(64) u32 edges[LEVELS][4][TILE];  // within the table
    alignas(64) float x[LEVELS][TILE], y[LEVELS][TILE], z[LEVELS][TILE];

    void find(const HashGrid& field, const PointTile& points) {
        const Level* levels = field.levels;
        for (int level = 0; level < LEVELS; level++) {
            for (int first = 0; first < TILE; first += LANES) {
                Cells cells = find_cells(levels[level], points, first);
                UNROLL for (int e = 0; e < 4; e++)
                    store(edges[level][e] + first, cells.edges[e] + u32(levels[level].first));
                store(x[level] + first, cells.x);
                store(y[level] + first, cells.y);
                store(z[level] + first, cells.z);
            }
        }
    }

    // An entry of the table is four halves, and so one u64.
    Edge edge(const u64* table, int level, int e, int point) const {
        return from_halves(load<Vector<u16, 8>>(table + edges[level][e][point]));
    }

    Quad interpolate(const u64* table, int level, bool is_plane, int point) const {
        auto at = [&](int e) { return edge(table, level, e, point); };
        Edge along_y = y[level][point], ends = mix(at(0), at(1), along_y);
        if (!is_plane) ends = mix(ends, mix(at(2), at(3), along_y), Edge(z[level][point]));
        return mix(Quad(ends.lo), Quad(ends.hi), Quad(x[level][point]));
    }

    void prefetch(const u64* table, int level, bool is_plane, int point) const {
        UNROLL for (int e = 0; e < 4; e++)
            if (e < 2 || !is_plane) prefetch_edge(table + edges[level][e][point]);
    }
};

// The features of `count` tiles. If their points are SCATTERED, each tile's entries are fetched during the one before.
template <bool SCATTERED> STAGE void encode(const HashGrid& field, const PointTile* tiles, int count, Value* features) {
    const u64* table = (const u64*)field.table;
    TileCells cells[2];
    if (count) cells[0].find(field, tiles[0]);
    for (int level = 0; SCATTERED && count && level < LEVELS; level++)
        for (int i = 0; i < TILE; i++) cells[0].prefetch(table, level, field.levels[level].is_plane(), i);
    for (int tile = 0; tile < count; tile++, features += TILE * ENCODED) {
        const TileCells& current = cells[tile % 2];
        const TileCells& next = cells[tile + 1 < count ? 1 - tile % 2 : tile % 2];
        if (tile + 1 < count) cells[1 - tile % 2].find(field, tiles[tile + 1]);
        for (int first = 0; first < LEVELS; first += LANES / 4) {
            bool is_plane[LANES / 4];
            UNROLL for (int level = 0; level < LANES / 4; level++)
                is_plane[level] = field.levels[first + level].is_plane();
            _Pragma("clang loop unroll(disable)") for (int i = 0; i < TILE; i++) {
                Floats piece = join_quads([&](int level) {
                    if (SCATTERED) next.prefetch(table, first + level, is_plane[level], i);
                    return current.interpolate(table, first + level, is_plane[level], i);
                });
                store(features + i * ENCODED + 4 * first, narrow(piece));
            }
        }
    }
}

template <bool SCATTERED> STAGE void encode_moving(const HashGrid&, const PointTile*, int count, Value* features);

// `encode`, for the samples of a field that may move.
template <bool SCATTERED>
INLINE void encode_samples(const HashGrid& field, const PointTile* tiles, int count, Value* features) {
    if constexpr (MOVING) encode_moving<SCATTERED>(field, tiles, count, features);
    else encode<SCATTERED>(field, tiles, count, features);
}

// A tile of samples on their way back to the table.
struct GradientTile {
    PointTile points;
    Quad features[LEVELS][TILE];
};

// The gradient at the points themselves, which moves the cameras.
STAGE void point_gradients(const HashGrid& field, const GradientTile& tile, Quad* gradients) {
    const u64* table = (const u64*)field.table;
    TileCells cells;
    cells.find(field, tile.points);
    for (int i = 0; i < TILE; i++) {
        Edge slopes[3] = {};
        for (int level = 0; level < LEVELS; level++) {
            auto at = [&](int e) { return cells.edge(table, level, e, i); };
            Quad gradient = tile.features[level][i] * float(field.levels[level].resolution);
            Edge y = cells.y[level][i], z = cells.z[level][i];
            Edge shared = share_out(gradient, cells.x[level][i]);
            Edge low = mix(at(0), at(1), y), high = mix(at(2), at(3), y);
            int flat_axis = field.levels[level].flat_axis;
            slopes[flat_axis == 0 ? 1 : 0] += mix(low, high, z) * join(-gradient, gradient);
            slopes[flat_axis <= 1 ? 2 : 1] += mix(at(1) - at(0), at(3) - at(2), z) * shared;
            slopes[2] += (high - low) * shared;  // 0 on a plane, whose last two edges are its first two again
        }
        auto sum = [](Edge slope) { return sum3(slope.lo + slope.hi) + slope[3] + slope[7]; };
        gradients[i] = Quad{sum(slopes[0]), sum(slopes[1]), sum(slopes[2]), 0};
    }
}

}  // namespace kiln
