// Walking a ray through the occupancy grid. kernels/lattice.py explains where the samples lie.
#pragma once
#include "job.h"

namespace kiln {

struct Skipping {
    u8 fine[GRID * GRID * GRID / 8];    // a bit a cell; a cache line is a cube of 8 cells a side
    u8 coarse[COARSE][COARSE][COARSE];  // whether anything lies within half a coarse cell of this one
    Quad low, high;                     // around all that is occupied
};

template <class V> INLINE V bit_number(V x, V y, V z) {
    return (x & 120) << 14 | (y & 120) << 10 | (z & 120) << 6 | (x & 7) << 6 | (y & 7) << 3 | (z & 7);
}

STAGE void pack_occupancy(const Job& job) {
    Skipping& grid = *(Skipping*)job.skipping;
    constexpr int RATIO = GRID / COARSE;
    auto column_bits = [&](int x, int y, int half) {
        return nonzero_bits(job.occupied + (x * GRID + y) * GRID + 64 * half);
    };
    for (int x = 0; x < GRID; x++) {
        for (int y = 0; y < GRID; y++) {
            u64 column[] = {column_bits(x, y, 0), column_bits(x, y, 1)};
            for (int z = 0; z < GRID; z += 8) grid.fine[bit_number(x, y, z) / 8] = u8(column[z / 64] >> z % 64);
        }
    }
    Quad low = COARSE, high = 0;
    for (int i = 0; i < COARSE; i++) {
        for (int j = 0; j < COARSE; j++) {
            auto from = [](int cell) { return greater(cell * RATIO - RATIO / 2, 0); };
            auto to = [](int cell) { return lesser(cell * RATIO + RATIO * 3 / 2, GRID); };
            u64 column[2] = {};
            for (int x = from(i); x < to(i); x++)
                for (int y = from(j); y < to(j); y++)
                    column[0] |= column_bits(x, y, 0), column[1] |= column_bits(x, y, 1);
            for (int k = 0; k < COARSE; k++) {
                u8 any = 0;
                for (int z = from(k); z < to(k); z++) any |= column[z / 64] >> z % 64 & 1;
                grid.coarse[i][j][k] = any;
                Quad cell = {float(i), float(j), float(k), 0};
                if (any) low = lesser(low, cell), high = greater(high, cell + 1);
            }
        }
    }
    grid.low = low / COARSE - 0.5f, grid.high = high / COARSE - 0.5f;
}

// How far outside the inner cube a point lies: 1 inside it, then its distance over the cube's.
template <class V> INLINE V remoteness(V x, V y, V z) {
    return greater(2 * greater(greater(magnitude(x), magnitude(y)), magnitude(z)), 1.f);
}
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

struct Sample {
    Quad point;  // in the grid's cube
    float place, distance, length;
};

struct Walk {
    Quad origin, direction;
    float jitter, spacing, frequency;  // 1 / spacing
    float closest, radius;  // unbounded: where the ray passes the centre, and the reach of its even spacing
    float entry;            // bounded: where the segments start
    u64 segments;           // bounded: a bit for each 1 / COARSE of the ray that may meet something
    int next, end;          // lattice points not yet looked at
    int base, taken;        // taken: the lattice point of the latest sample
    u32 pending;            // a bit for each occupied lattice point from `base` on

    template <class V> V distance_at(V place) const {
        V size = magnitude(place);
        return closest + radius * (size > 1 ? place / (size * (2 - size)) : place);
    }

    float place_at(float distance) const {
        float x = (distance - closest) / radius, size = magnitude(x);
        return size > 1 ? (2 - 1 / size) * (x / size) : x;
    }

    int first_from(float place) const { return ceiling(clamp(place * frequency - jitter, -1e9f, 1e9f)); }

    void begin(const Job& job, float near, float far) {
        pending = 0;
        if (job.unbounded) {
            closest = -dot3(origin, direction);
            Quad passing = origin + closest * direction;
            radius = greater(__builtin_sqrtf(dot3(passing, passing)), 0.5f);
            spacing = 2 * job.step_length, frequency = 1 / spacing;
            next = first_from(greater(place_at(near), -FARTHEST_T));
            end = first_from(lesser(place_at(lesser(far, 1e9f)), FARTHEST_T));
            return;
        }
        const Skipping& grid = *(const Skipping*)job.skipping;
        Quad inverse = 1 / (magnitude(direction) < 1e-9f ? Quad(1e-9f) : direction);
        Quad a = (grid.low - origin) * inverse, b = (grid.high - origin) * inverse;
        Quad in = lesser(a, b), out = greater(a, b);
        entry = greater(greater(greater(in.x, in.y), in.z), near);
        float exit = lesser(lesser(lesser(out.x, out.y), out.z), far);
        spacing = job.step_length, frequency = 1 / spacing, segments = 0, next = end = 0;
        if (!(entry < exit)) return;
        next = first_from(entry), end = first_from(exit);
        for (int first = 0; first < 64 && first < (exit - entry) * COARSE; first += LANES) {
            Floats t = entry + (lane_numbers() + (first + 0.5f)) * (1.f / COARSE);
            auto along = [&](int axis) { return cell_of(origin[axis] + t * direction[axis], COARSE); };
            Ints cells = (along(0) * COARSE + along(1)) * COARSE + along(2);
            segments |= u64(look_up(cells, [&](u32 cell) { return grid.coarse[0][0][cell]; })) << first;
        }
    }

    // Whether the ray has another sample.
    bool seek(const Job& job) {
        const Skipping& grid = *(const Skipping*)job.skipping;
        while (!pending) {
            if (next >= end) return false;
            if (!job.unbounded) {
                int segment = int(clamp(((next + jitter) * spacing - entry) * COARSE, 0.f, 63.f));
                if (!(segments >> segment)) return false;
                next = greater(next,
                               first_from(entry + (segment + __builtin_ctzll(segments >> segment)) * (1.f / COARSE)));
                if (next >= end) return false;
            }
            Floats t = (lane_numbers() + float(next) + jitter) * spacing;
            if (job.unbounded) t = distance_at(t);
            Floats x = origin.x + t * direction.x, y = origin.y + t * direction.y, z = origin.z + t * direction.z;
            if (job.unbounded) {
                Floats shrink = contraction(remoteness(x, y, z));
                x *= shrink, y *= shrink, z *= shrink;
            }
            Ints cells = bit_number(cell_of(x, GRID), cell_of(y, GRID), cell_of(z, GRID));
            pending = look_up(cells, [&](u32 cell) { return load<u32>(grid.fine + cell / 32 * 4) >> cell % 32 & 1; });
            pending &= (1u << lesser(end - next, LANES)) - 1;
            base = next, next += LANES;
        }
        return true;
    }

    // Leave out the lattice point after the one just taken, and return whether it had a sample.
    bool stride(const Job& job) {
        int following = taken + 1;
        if (!seek(job) || base + __builtin_ctz(pending) != following) return false;
        pending &= pending - 1;
        return true;
    }

    // The sample that `seek` found.
    Sample take(const Job& job) {
        taken = base + __builtin_ctz(pending);
        float place = (float(taken) + jitter) * spacing;
        pending &= pending - 1;
        if (!job.unbounded) return {origin + place * direction + 0.5f, place, place, spacing};
        float distance = distance_at(place);
        Quad point = origin + distance * direction;
        float remote = remoteness(point.x, point.y, point.z), shortening = lesser(2 - magnitude(place), 1.f) * remote;
        return {point * contraction(remote) + 0.5f, place, distance, radius * spacing / (shortening * shortening)};
    }
};

// Whether a point is left by the boxes and spheres that keep or erase.
INLINE bool survives(const Job& job, Quad point) {
    bool any_keeps = false, kept = false;
    for (const float* region = job.regions; region < job.regions + REGION_COLUMNS * job.region_count; region += REGION_COLUMNS) {
        Quad local = {dot3(load3(region), point) + region[3], dot3(load3(region + 4), point) + region[7],
                      dot3(load3(region + 8), point) + region[11], 0};
        Quad squares = local * local;
        bool inside = (region[12] ? sum3(squares) : greater(greater(squares.x, squares.y), squares.z)) <= 1;
        if (!region[13] && inside) return false;
        if (region[13]) any_keeps = true, kept |= inside;
    }
    return kept || !any_keeps;
}

}  // namespace kiln
