// The multiresolution hash encoding. Points are in the grid's cube, 0 to 1.
#pragma once
#include "job.h"
#include "network.h"

namespace kiln {

constexpr float BELOW_ONE = 1 - 0x1p-20f;

struct Level {
    int resolution, first, entries, hashed;
};

struct PointTile {
    alignas(64) float x[TILE], y[TILE], z[TILE];

    void set(int i, Quad point) {
        point = clamp(point, 0.f, BELOW_ONE);
        x[i] = point.x, y[i] = point.y, z[i] = point.z;
    }
    Quad get(int i) const { return Quad{x[i], y[i], z[i], 0}; }
};

// The cells of LANES points on one level. Corner c lies at +x if c & 1, +y if c & 2, +z if c & 4.
struct Cells {
    Words entries[8];  // within the level
    Floats x, y, z;    // within the cell
};

INLINE Cells find_cells(const Level& level, const PointTile& points, int first) {
    float scale = float(level.resolution);
    Floats x = load<Floats>(points.x + first) * scale, y = load<Floats>(points.y + first) * scale;
    Floats z = load<Floats>(points.z + first) * scale;
    Ints i = convert<Ints>(x), j = convert<Ints>(y), k = convert<Ints>(z);
    Cells cells = {.x = x - convert<Floats>(i), .y = y - convert<Floats>(j), .z = z - convert<Floats>(k)};
    u32 side = level.resolution + 1;
    u32 y_stride = level.hashed ? 2654435761u : side, z_stride = level.hashed ? 805459861u : side * side;
    Words a = convert<Words>(i), b = convert<Words>(j) * y_stride, c = convert<Words>(k) * z_stride;
    Words along_x[] = {a, a + 1}, along_y[] = {b, b + y_stride}, along_z[] = {c, c + z_stride};
    if (level.hashed) {
        UNROLL for (int corner = 0; corner < 8; corner++)
            cells.entries[corner] =
                (along_x[corner & 1] ^ along_y[corner >> 1 & 1] ^ along_z[corner >> 2]) & u32(level.entries - 1);
    } else {
        UNROLL for (int corner = 0; corner < 8; corner++)
            cells.entries[corner] = along_x[corner & 1] + along_y[corner >> 1 & 1] + along_z[corner >> 2];
    }
    return cells;
}

// One point's cells on LANES / 4 neighbouring levels, four lanes a level: a piece of its row of features.
struct Corners {
    Floats values[8], x, y, z, scale;
};

// Where in the table the corners of a tile's cells are.
struct TileEntries {
    alignas(64) u32 at[LEVELS][8][TILE];

    void find(const Job& job, const PointTile& points) {
        const Level* levels = (const Level*)job.levels;
        for (int level = 0; level < LEVELS; level++) {
            for (int first = 0; first < TILE; first += LANES) {
                Cells cells = find_cells(levels[level], points, first);
                UNROLL for (int corner = 0; corner < 8; corner++)
                    store(at[level][corner] + first, cells.entries[corner] + u32(levels[level].first));
            }
        }
    }

    // A corner's neighbour along x is nearly always on the same cache line.
    void prefetch(const Job& job, int first_level, int point) const {
        UNROLL for (int level = first_level; level < first_level + LANES / 4; level++) {
            UNROLL for (int corner = 0; corner < 8; corner += 2)
                __builtin_prefetch((const u64*)job.table + at[level][corner][point]);
        }
    }
};

// Call `use(point, first feature, corners)` for every piece of every row of a tile.
template <class Use>
INLINE void gather_corners(const Job& job, const PointTile& points, const TileEntries& entries, Use use) {
    const Level* levels = (const Level*)job.levels;
    const u64* table = (const u64*)job.table;
    for (int first = 0; first < LEVELS; first += LANES / 4) {
        Floats scale = join_quads([&](int level) { return Quad(float(levels[first + level].resolution)); });
        auto fraction = [&](float coordinate) {
            Floats scaled = scale * coordinate;
            return scaled - convert<Floats>(convert<Ints>(scaled));
        };
        _Pragma("clang loop unroll(disable)") for (int i = 0; i < TILE; i++) {
            Corners corners = {
                .x = fraction(points.x[i]), .y = fraction(points.y[i]), .z = fraction(points.z[i]), .scale = scale};
            UNROLL for (int corner = 0; corner < 8; corner++) {
                Vector<u64, LANES / 4> packed;
                UNROLL for (int level = 0; level < LANES / 4; level++)
                    packed[level] = table[entries.at[first + level][corner][i]];
                corners.values[corner] = from_halves(reinterpret<Vector<u16, LANES>>(packed));
            }
            use(i, 4 * first, corners);
        }
    }
}

// The features of `count` tiles. Each tile's entries are fetched during the one before.
STAGE void encode(const Job& job, const PointTile* tiles, int count, Value* features) {
    TileEntries entries[2];
    if (count) entries[0].find(job, tiles[0]);
    for (int level = 0; count && level < LEVELS; level += LANES / 4)
        for (int i = 0; i < TILE; i++) entries[0].prefetch(job, level, i);
    for (int tile = 0; tile < count; tile++, features += TILE * FEATURES) {
        TileEntries &current = entries[tile % 2], &next = entries[1 - tile % 2];
        if (tile + 1 < count) next.find(job, tiles[tile + 1]);
        bool fetching = tile + 1 < count;
        gather_corners(job, tiles[tile], current, [&](int i, int feature, const Corners& c) {
            if (fetching) next.prefetch(job, feature / 4, i);
            const Floats* v = c.values;
            Floats low = mix(mix(v[0], v[1], c.x), mix(v[2], v[3], c.x), c.y);
            Floats high = mix(mix(v[4], v[5], c.x), mix(v[6], v[7], c.x), c.y);
            store(features + i * FEATURES + feature, narrow(mix(low, high, c.z)));
        });
    }
}

// A tile of samples on their way back to the table.
struct GradientTile {
    PointTile points;
    Quad features[LEVELS][TILE];
};

// The gradient at the points themselves, which moves the cameras.
STAGE void point_gradients(const Job& job, const GradientTile& tile, Quad* gradients) {
    for (int i = 0; i < TILE; i++) gradients[i] = 0;
    TileEntries entries;
    entries.find(job, tile.points);
    gather_corners(job, tile.points, entries, [&](int i, int feature, const Corners& c) {
        const Floats* v = c.values;
        auto slope = [&](int axis, int u, Floats along_u, int w, Floats along_w) {
            return mix(mix(v[axis] - v[0], v[axis + u] - v[u], along_u),
                       mix(v[axis + w] - v[w], v[7] - v[u + w], along_u), along_w);
        };
        Floats pull = c.scale * join_quads([&](int level) { return tile.features[feature / 4 + level][i]; });
        gradients[i] += Quad{total(pull * slope(1, 2, c.y, 4, c.z)), total(pull * slope(2, 1, c.x, 4, c.z)),
                             total(pull * slope(4, 1, c.x, 2, c.y)), 0};
    });
}

}  // namespace kiln
