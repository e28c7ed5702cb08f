// Drawing training rays and their true colours. The twin is training/drawing.py.
#pragma once
#include "tracing.h"
#include "views.h"

namespace kiln {

struct Targets {
    Quad colour[GROUP];      // premultiplied; alpha is negative for a ray that leaves a mirror, where it is unknown
    float depth[GROUP];      // positive where known
    int block[GROUP], view[GROUP];
};

INLINE Quad read_pixel(const Job& job, i64 pixel) {
    if (job.linear) return from_halves(load<Vector<u16, 4>>((const u16*)job.pixels + 4 * pixel));
    Quad straight = convert<Quad>(load<Vector<u8, 4>>((const u8*)job.pixels + 4 * pixel)) * (1 / 255.f);
    return straight * Quad{straight.w, straight.w, straight.w, 1};
}

// Take the way to the mirror, which is clear, or the way from it. Returns the ray's far end.
INLINE float meet_mirror(const Job& job, Random& random, float length, Walk& walk, Quad& colour) {
    if (colour.w >= 0 || random.uniform() < 0.5f) return colour = 0, length;
    Quad normal = load3(job.mirror_normals + 3 * (int(-colour.w) - 1));
    walk.origin += length * walk.direction, walk.direction -= 2 * dot3(walk.direction, normal) * normal;
    return 1e30f;
}

// Each loop's loads miss the cache; keeping the loops apart lets the misses overlap.
STAGE void draw_rays(const Job& job, Random& random, Group& group, Targets& targets) {
    int blocks[GROUP], xs[GROUP], ys[GROUP], views[GROUP];
    i64 pixels[GROUP];
    u32 across = job.blocks_across;
    for (int i = 0; i < job.chunk_rays; i++) blocks[i] = job.tickets[random.below(job.ticket_count)];
    for (int i = 0; i < job.chunk_rays; i++) {
        u32 row = blocks[i] / across, column = blocks[i] % across;
        const Layout& layout = ((const Layout*)job.layouts)[views[i] = row / across];
        u32 width = u32(layout.width), height = u32(layout.height);
        xs[i] = (column * width + random.below(width)) / across;
        ys[i] = (row % across * height + random.below(height)) / across;
        pixels[i] = layout.first_pixel + i64(ys[i]) * width + xs[i];
        __builtin_prefetch((const u8*)job.pixels + pixels[i] * (job.linear ? 8 : 4));
        if (job.true_depths) __builtin_prefetch(job.true_depths + pixels[i]);
    }
    group.count = group.live_count = 0;
    for (int i = 0; i < job.chunk_rays; i++) {
        if (job.usable && !job.usable[pixels[i]]) continue;
        int ray = group.count;
        View(job, views[i]).aim(group.walks[ray], xs[i], ys[i]);
        group.walks[ray].jitter = random.uniform();
        float depth = targets.depth[ray] = job.true_depths ? job.true_depths[pixels[i]] : 0;
        Quad& colour = targets.colour[ray] = read_pixel(job, pixels[i]);
        group.add(job, job.near, depth < 0 ? meet_mirror(job, random, -depth, group.walks[ray], colour) : 1e30f);
        targets.block[ray] = blocks[i], targets.view[ray] = views[i];
    }
}

}  // namespace kiln
