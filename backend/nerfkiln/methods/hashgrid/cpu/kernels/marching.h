// A camera's rays, and their walk through the occupancy grid. radiance/sampling.py explains t, and where samples lie.
#pragma once
#include "simd.h"

namespace kiln {

constexpr int CELLS_A_BLOCK = GRID / COARSE;  // along a side
// A ray in a bounded scene is cut into segments as long as a block is wide. These many span the cube's diagonal.
constexpr int SEGMENTS = 64;
constexpr float LARGEST_INDEX = 1e9f;  // of a sample along its ray: the difference of two still fits an int
static_assert(GRID == 128 && SEGMENTS > 1.74 * COARSE, "`bit_number` and `pack_occupancy` are written for this size");

struct PackedOccupancy {
    u8 cells[GRID * GRID * GRID / 8];     // a bit each, in the order of `bit_number`
    u8 blocks[COARSE * COARSE * COARSE];  // whether anything lies within half a block of this one
    Quad low, high;                       // the corners of a box around all such blocks
};

// A cache line, 512 bits, holds a cube of 8 cells a side.
template <class V> INLINE V bit_number(V x, V y, V z) {
    return (x & 120) << 14 | (y & 120) << 10 | (z & 120) << 6 | (x & 7) << 6 | (y & 7) << 3 | (z & 7);
}

template <class V> INLINE V block_number(V x, V y, V z) { return (x * COARSE + y) * COARSE + z; }

STAGE void pack_occupancy(const OccupancyJob& job) {
    PackedOccupancy& grid = *job.packed;
    // A column of cells along z is two words of bits.
    auto column_bits = [&](int x, int y, int half) {
        return nonzero_bits(job.occupied + (x * GRID + y) * GRID + 64 * half);
    };
    for (int x = 0; x < GRID; x++) {
        for (int y = 0; y < GRID; y++) {
            u64 column[] = {column_bits(x, y, 0), column_bits(x, y, 1)};
            for (int z = 0; z < GRID; z += 8) grid.cells[bit_number(x, y, z) / 8] = u8(column[z / 64] >> z % 64);
        }
    }
    auto from = [](int block) { return greater(block * CELLS_A_BLOCK - CELLS_A_BLOCK / 2, 0); };
    auto to = [](int block) { return lesser(block * CELLS_A_BLOCK + CELLS_A_BLOCK * 3 / 2, GRID); };
    Quad low = COARSE, high = 0;
    for (int i = 0; i < COARSE; i++) {
        for (int j = 0; j < COARSE; j++) {
            u64 column[2] = {};
            for (int x = from(i); x < to(i); x++)
                for (int y = from(j); y < to(j); y++)
                    UNROLL for (int half = 0; half < 2; half++) column[half] |= column_bits(x, y, half);
            for (int k = 0; k < COARSE; k++) {
                u8 any = 0;
                for (int z = from(k); z < to(k); z++) any |= column[z / 64] >> z % 64 & 1;
                grid.blocks[block_number(i, j, k)] = any;
                Quad block = {float(i), float(j), float(k), 0};
                if (any) low = lesser(low, block), high = greater(high, block + 1);
            }
        }
    }
    grid.low = low / COARSE - 0.5f;
    grid.high = high / COARSE - 0.5f;
}

// As in scene/space.py: 1 inside the inner cube, then a point's distance over the cube's.
template <class V> INLINE V remoteness(V x, V y, V z) {
    return greater(2 * greater(greater(magnitude(x), magnitude(y)), magnitude(z)), 1.f);
}

// The factor that takes a point of an unbounded scene into the grid.
template <class V> INLINE V contraction(V remote) { return (1 - 0.5f / remote) / remote; }

INLINE Ints cell_of(Floats coordinate, int side) {
    return convert<Ints>(clamp((coordinate + 0.5f) * side, 0.f, side - 0.5f));
}

// Bit `lane` of the result is `bit(numbers[lane])`.
template <class Bit> INLINE u32 look_up(Ints numbers, Bit bit) {
    alignas(64) u32 stored[LANES];
    store(stored, numbers);
    u32 found = 0;
    UNROLL for (int lane = LANES - 1; lane >= 0; lane--) {
        u32 number = ((volatile u32*)stored)[lane];
        found = 2 * found + bit(number);
        __asm__("" : "+r"(found));  // or the compiler uses the gather instructions, which are slower than plain loads
    }
    return found;
}

// A field that moves has an occupancy grid for each slab of time.
INLINE int slab_at(const Marching& marching, float time) {
    return MOVING ? int(clamp(time, 0.f, BELOW_ONE) * marching.slabs) : 0;
}

struct Sample {
    Quad point;  // in the grid's cube. If the field moves, w is the time
    float t, distance, length;
};

// One ray on its way. Its sample of index k lies at t = (k + jitter) * spacing, and counts if its cell is occupied.
struct Walk {
    Quad origin, direction;
    float jitter, spacing, frequency;  // frequency is 1 / spacing
    float time;                        // only if the field moves
    float closest, radius;             // unbounded: where the ray passes the centre, and the reach of its even spacing
    float entry;                       // bounded: the t at which the segments start
    u64 segments;                      // bounded: a bit for each that may meet something
    int next, end;                     // the indices that are yet to be looked up
    int base;                          // the index of bit 0 of `pending`
    int taken;                         // the index of the latest sample
    u32 pending;                       // a bit for each sample that has been found and not yet taken

    // These two are for unbounded scenes.
    template <class V> V distance_at(V t) const {
        V size = magnitude(t);
        return closest + radius * (size > 1 ? t / (size * (2 - size)) : t);
    }

    float t_at(float distance) const {
        float x = (distance - closest) / radius, size = magnitude(x);
        return size > 1 ? (2 - 1 / size) * (x / size) : x;
    }

    int first_index_from(float t) const {
        return ceiling(clamp(t * frequency - jitter, -LARGEST_INDEX, LARGEST_INDEX));
    }

    // The origin, direction and jitter must be set.
    void begin(const Marching& marching, float near, float far) {
        pending = 0;
        if (marching.unbounded) {
            closest = -dot3(origin, direction);
            Quad passing = origin + closest * direction;
            radius = greater(__builtin_sqrtf(dot3(passing, passing)), 0.5f);
            spacing = 2 * marching.step_length, frequency = 1 / spacing;
            next = first_index_from(greater(t_at(near), -FARTHEST_T));
            end = first_index_from(lesser(t_at(lesser(far, FAR)), FARTHEST_T));
            return;
        }
        const PackedOccupancy& grid = marching.occupancy[slab_at(marching, time)];
        Quad inverse = 1 / (magnitude(direction) < 1e-9f ? Quad(1e-9f) : direction);
        Quad a = (grid.low - origin) * inverse, b = (grid.high - origin) * inverse;
        Quad in = lesser(a, b), out = greater(a, b);
        entry = greater(greater(greater(in.x, in.y), in.z), near);
        float exit = lesser(lesser(lesser(out.x, out.y), out.z), far);
        exit = lesser(entry + float(SEGMENTS) / COARSE, exit);  // or a direction of zero or NaN would never leave
        spacing = marching.step_length, frequency = 1 / spacing;
        segments = 0;
        next = end = 0;
        if (!(entry < exit)) return;
        next = first_index_from(entry), end = first_index_from(exit);
        for (int first = 0; first < SEGMENTS && first < (exit - entry) * COARSE; first += LANES) {
            Floats middle = entry + (lane_numbers() + (first + 0.5f)) * (1.f / COARSE);
            auto along = [&](int axis) { return cell_of(origin[axis] + middle * direction[axis], COARSE); };
            Ints blocks = block_number(along(0), along(1), along(2));
            segments |= u64(look_up(blocks, [&](u32 block) { return grid.blocks[block]; })) << first;
        }
    }

    // Whether the ray has another sample. It looks LANES of them up at a time.
    bool seek(const Marching& marching) {
        const PackedOccupancy& grid = marching.occupancy[slab_at(marching, time)];
        while (!pending) {
            if (next >= end) return false;
            if (!marching.unbounded) {
                int segment = int(clamp(((next + jitter) * spacing - entry) * COARSE, 0.f, SEGMENTS - 1.f));
                if (!(segments >> segment)) return false;
                segment += __builtin_ctzll(segments >> segment);
                next = greater(next, first_index_from(entry + segment * (1.f / COARSE)));
                if (next >= end) return false;
            }
            Floats t = (lane_numbers() + float(next) + jitter) * spacing;
            Floats far = marching.unbounded ? distance_at(t) : t;
            Floats x = origin.x + far * direction.x, y = origin.y + far * direction.y, z = origin.z + far * direction.z;
            if (marching.unbounded) {
                Floats shrink = contraction(remoteness(x, y, z));
                x *= shrink, y *= shrink, z *= shrink;
            }
            Ints cells = bit_number(cell_of(x, GRID), cell_of(y, GRID), cell_of(z, GRID));
            pending = look_up(cells, [&](u32 cell) { return load<u32>(grid.cells + cell / 32 * 4) >> cell % 32 & 1; });
            pending &= (1u << lesser(end - next, LANES)) - 1;
            base = next;
            next += LANES;
        }
        return true;
    }

    // Leave out the sample right after the one just taken, and return whether there was one.
    bool stride(const Marching& marching) {
        int following = taken + 1;
        if (!seek(marching) || base + __builtin_ctz(pending) != following) return false;
        pending &= pending - 1;
        return true;
    }

    Quad timed(Quad point) const { return MOVING ? Quad{point.x, point.y, point.z, time} : point; }

    // The sample that `seek` found.
    Sample take(const Marching& marching) {
        taken = base + __builtin_ctz(pending);
        float t = (float(taken) + jitter) * spacing;
        pending &= pending - 1;
        if (!marching.unbounded) return {timed(origin + t * direction + 0.5f), t, t, spacing};
        float distance = distance_at(t);
        Quad point = origin + distance * direction;
        float remote = remoteness(point.x, point.y, point.z);
        float shortening = lesser(2 - magnitude(t), 1.f) * remote;
        float length = radius * spacing / (shortening * shortening);
        return {timed(point * contraction(remote) + 0.5f), t, distance, length};
    }
};

// scene/camera_table.py explains these tables, and `CameraTable.rays` is the twin.
struct Layout {
    i64 width, height, first_pixel, first_node, nodes_across, orthographic;
};

struct Camera {
    const Layout& layout;
    const Quad* nodes;
    Quad axes[3], position;
    float node_scale_x, node_scale_y;  // nodes for each pixel

    Camera(const Cameras& cameras, int view) : layout(cameras.layouts[view]) {
        const float* pose = cameras.poses + 3 * 4 * view;
        UNROLL for (int i = 0; i < 3; i++) axes[i] = Quad{pose[i], pose[4 + i], pose[8 + i], 0};
        position = Quad{pose[3], pose[7], pose[11], 0};
        nodes = cameras.lenses + layout.first_node;
        node_scale_x = float(layout.nodes_across - 1) / float(layout.width);
        node_scale_y = float(layout.nodes_across - 1) / float(layout.height);
    }

    // Set the walk's origin and direction. Returns the depth that a unit of length gains, along the axis or the ray.
    float aim(Walk& walk, float x, float y, bool z_depth = true) const {
        float u = x * node_scale_x, v = y * node_scale_y;
        float last = float(layout.nodes_across - 2);
        int column = int(clamp(u, 0.f, last)), row = int(clamp(v, 0.f, last));
        const Quad *above = nodes + row * layout.nodes_across + column, *below = above + layout.nodes_across;
        Quad across = u - column, down = v - row;
        Quad local = mix(mix(above[0], above[1], across), mix(below[0], below[1], across), down);
        Quad turned = local.x * axes[0] + local.y * axes[1] + local.z * axes[2];
        Quad heading = layout.orthographic ? -axes[2] : turned;
        float stretch = __builtin_sqrtf(dot3(heading, heading));
        walk.origin = layout.orthographic ? position + turned : position;
        walk.direction = heading / stretch;
        return (z_depth ? 1 : __builtin_sqrtf(dot3(local, local))) / stretch;
    }
};

}  // namespace kiln
