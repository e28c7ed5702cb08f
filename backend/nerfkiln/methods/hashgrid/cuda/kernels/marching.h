// Rays through pixels, and leaping along them from sample to sample. radiance/sampling.py says where samples lie.
#pragma once
#include "warp.h"

namespace kiln {

constexpr int CELLS = GRID * GRID * GRID;

// How far outside the inner cube a point lies: 1 inside it, then its distance over the cube's.
INLINE float remoteness(Quad position) { return fmaxf(2 * greatest3(magnitude(position)), 1); }
INLINE float contraction(float remote) { return (1 - 0.5f / remote) / remote; }

// From model space to the grid's cube.
INLINE Quad to_grid(const Job& job, Quad position) {
    return (job.unbounded ? contraction(remoteness(position)) : 1) * position + Quad{0.5f, 0.5f, 0.5f, 0};
}

// The whole coordinates of a point's cell, where the cube has `side` cells each way, and that cell's number.
INLINE Quad cell_corner(Quad point, int side) {
    return each(float(side) * point, [=](float value) { return floorf(clamp(value, 0, side - 1)); });
}
INLINE int cell_number(Quad point, int side) {
    Quad corner = cell_corner(point, side);
    return (int(corner.x) * side + int(corner.y)) * side + int(corner.z);
}

// A field that moves has an occupancy grid for each slab of time.
INLINE int slab_at(const Job& job, float time) { return MOVING ? int(clamp(time, 0, BELOW_ONE) * job.slabs) : 0; }

// Where in the hit mask the blocks start. A field that moves marks only blocks, and has a set for each slab.
INLINE int first_block(const Job& job, float time) {
    return MOVING ? slab_at(job, time) * COARSE * COARSE * COARSE : CELLS;
}

struct Sample {
    Quad point;  // in the grid's cube. If the field moves, w is the time
    float t, distance, length;
};

struct Walk {
    Quad origin, direction;
    float jitter, spacing;
    float time;             // only if the field moves
    float closest, radius;  // unbounded: where the ray passes the centre, and the reach of its even spacing
    int next, end;          // lattice points not yet looked at

    INLINE float distance_at(const Job& job, float t) const {
        float size = fabsf(t);
        return job.unbounded ? closest + radius * (size > 1 ? copysignf(1 / (2 - size), t) : t) : t;
    }

    INLINE float t_at(const Job& job, float distance) const {
        if (!job.unbounded) return distance;
        float x = (distance - closest) / radius, size = fabsf(x);
        return clamp(size > 1 ? copysignf(2 - 1 / size, x) : x, -FARTHEST_T, FARTHEST_T);
    }

    INLINE Quad position_at(float distance) const { return origin + distance * direction; }

    // Start a walk that has its origin, direction and jitter.
    INLINE void begin(const Job& job, float near, float far) {
        closest = -dot3(origin, direction);
        Quad passing = position_at(closest);
        radius = fmaxf(sqrtf(dot3(passing, passing)), 0.5f);
        spacing = job.unbounded ? 2 * job.step_length : job.step_length;
        if (!job.unbounded) {
            Quad inverse = each(direction, [](float value) { return fabsf(value) < 1 / FAR ? FAR : 1 / value; });
            Quad middle = all(0) - origin * inverse, half = 0.5f * magnitude(inverse);
            near = fmaxf(near, greatest3(middle - half));
            far = fminf(far, least3(middle + half));
        }
        auto first_from = [&](float distance) {
            return int(ceilf(clamp(t_at(job, fminf(distance, FAR)) / spacing - jitter, -FAR, FAR)));
        };
        next = first_from(near);
        // No true ray has more lattice points than this; one of NaNs, or with no direction, must not hang the card.
        end = min(first_from(far), next + int(2 / job.step_length) + 2);
    }

    INLINE Sample sample_at(const Job& job, int index) const {
        float t = (index + jitter) * spacing, distance = distance_at(job, t), length = spacing;
        Quad position = position_at(distance);
        if (job.unbounded) {
            float shortening = fminf(2 - fabsf(t), 1) * remoteness(position);
            length *= radius / (shortening * shortening);
        }
        return {with_w(to_grid(job, position), MOVING ? time : 0), t, distance, length};
    }

    // 0 if this lattice point has a sample. Otherwise, how many from it on certainly have none.
    INLINE int gap_at(const Job& job, int index) const {
        Sample sample = sample_at(job, index);
        int empty_reach = job.empty_reach[slab_at(job, time) * CELLS + cell_number(sample.point, GRID)];
        if (!empty_reach) return 0;
        float room = job.unbounded ? contracted_room(sample.t, empty_reach) : straight_room(sample.point, empty_reach);
        return 1 + int(clamp(room / spacing, 0, float(end - index)));
    }

    // To where the ray leaves the box of cells that are known to be empty.
    INLINE float straight_room(Quad point, int empty_reach) const {
        constexpr float ROUNDING = 0.01f;  // cells
        Quad within = float(GRID) * point - cell_corner(point, GRID);
        auto along = [&](float offset, float heading) {
            return (empty_reach - ROUNDING - (heading > 0 ? offset : 1 - offset)) / fabsf(heading);
        };
        Quad rooms = {along(within.x, direction.x), along(within.y, direction.y), along(within.z, direction.z), 0};
        return least3(rooms) / GRID;
    }

    // In the contracted grid a ray bends, so this rests on bounds of its speed along any axis, for each unit of t.
    // Where the spacing is even, the ray covers `radius`, which the contraction stretches by at most 2/3. Anywhere,
    // its bearing from the centre changes by at most 3 and its contracted distance by 3/2, over half the grid each.
    INLINE float contracted_room(float t, int empty_reach) const {
        float room = (empty_reach - 1.f) / GRID;
        float while_even = t > -1 ? fminf(room / (radius * (2 / 3.f)), 1 - t) : 0;
        return fmaxf(room / 2.25f, while_even);
    }
};

// Whether a point of model space is left by the boxes and spheres that keep or erase.
INLINE bool survives(const Job& job, Quad position) {
    bool any_keeps = false, kept = false;
    for (int i = 0; i < job.region_count; i++) {
        const float* region = job.regions + i * REGION_COLUMNS;
        auto along = [&](int axis) { return dot3(load3(region + 4 * axis), position) + region[4 * axis + 3]; };
        Quad local = {along(0), along(1), along(2), 0};
        bool is_inside = (region[12] ? dot3(local, local) : greatest3(local * local)) <= 1;
        if (!region[13] && is_inside) return false;
        any_keeps |= region[13] != 0;
        kept |= is_inside;
    }
    return kept || !any_keeps;
}

struct Layout {
    i64 width, height, first_pixel, first_node, nodes_across, orthographic;
};

INLINE const Layout& layout_of(const Job& job, int view) { return ((const Layout*)job.layouts)[view]; }

INLINE Quad pose_column(const Job& job, int view, int column) {
    const float* top = job.poses + 12 * view + column;
    return {top[0], top[4], top[8], 0};
}

// Set the walk's origin and direction for a position in a view's image, where pixel centres lie at +0.5.
// Returns the view's depth for each unit of the ray's length. The pose may be sheared or mirrored.
INLINE float aim(const Job& job, int view, float x, float y, Walk& walk) {
    const Layout& layout = layout_of(job, view);
    int across = int(layout.nodes_across);
    float u = x * (across - 1) / int(layout.width), v = y * (across - 1) / int(layout.height);
    int column = int(clamp(u, 0, across - 2)), row = int(clamp(v, 0, across - 2));
    const Quad *above = (const Quad*)job.lenses + layout.first_node + row * across + column, *below = above + across;
    Quad node = mix(mix(above[0], above[1], u - column), mix(below[0], below[1], u - column), v - row);
    Quad back = pose_column(job, view, 2);
    Quad turned = node.x * pose_column(job, view, 0) + node.y * pose_column(job, view, 1) + node.z * back;
    walk.origin = pose_column(job, view, 3);
    if constexpr (MOVING) walk.time = job.view_times[view];
    if (layout.orthographic) {
        walk.origin += turned;
        turned = all(0) - back;
    }
    float inverse_length = rsqrtf(dot3(turned, turned));
    walk.direction = inverse_length * turned;
    return (job.z_depth || layout.orthographic ? 1 : sqrtf(dot3(node, node))) * inverse_length;
}

}  // namespace kiln
