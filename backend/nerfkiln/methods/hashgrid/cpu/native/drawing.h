// Drawing training rays and their true colours. The twin is training/drawing.py.
#pragma once
#include "tracing.h"
#include "views.h"

namespace kiln {

struct Targets {
    Quad colour[GROUP];      // premultiplied
    bool is_alpha_known[GROUP];
    float depth[GROUP];      // positive where known
    int block[GROUP], view[GROUP];
};

INLINE Quad read_pixel(const Job& job, i64 pixel) {
    if (job.linear) return from_halves(load<Vector<u16, 4>>((const u16*)job.pixels + 4 * pixel));
    Quad straight = convert<Quad>(load<Vector<u8, 4>>((const u8*)job.pixels + 4 * pixel)) * (1 / 255.f);
    return straight * Quad{straight.w, straight.w, straight.w, 1};
}

// Each loop's loads miss the cache; keeping the loops apart lets the misses overlap.
STAGE void draw_rays(const Job& job, Random& random, Group& group, Targets& targets) {
    int blocks[GROUP], xs[GROUP], ys[GROUP], views[GROUP];
    i64 pixels[GROUP];
    u32 across = job.blocks_across;
    for (int i = 0; i < job.chunk_rays; i++) blocks[i] = job.draw_table[random.below(job.draw_table_size)];
    for (int i = 0; i < job.chunk_rays; i++) {
        u32 row = blocks[i] / across, column = blocks[i] % across;
        const Layout& layout = ((const Layout*)job.layouts)[views[i] = row / across];
        u32 width = u32(layout.width), height = u32(layout.height);
        xs[i] = (column * width + random.below(width)) / across;
        ys[i] = (row % across * height + random.below(height)) / across;
        pixels[i] = layout.first_pixel + i64(ys[i]) * width + xs[i];
        __builtin_prefetch((const u8*)job.pixels + pixels[i] * (job.linear ? 8 : 4));
        if (job.supplied_rows) __builtin_prefetch(job.supplied_rows + pixels[i]);
        if (job.true_depths) __builtin_prefetch(job.true_depths + pixels[i]);
    }
    group.count = group.live_count = 0;
    for (int i = 0; i < job.chunk_rays; i++) {
        if (job.usable && !job.usable[pixels[i]]) continue;
        int ray = group.count;
        Walk& walk = group.walks[ray];
        walk.jitter = random.uniform();
        if (int row = job.supplied_rows ? job.supplied_rows[pixels[i]] : -1; row >= 0) {
            const float* supplied = job.supplied_rays + i64(row) * SUPPLIED_COLUMNS;
            walk.origin = load3(supplied), walk.direction = load3(supplied + 4);
            targets.is_alpha_known[ray] = supplied[7] != 0, targets.colour[ray] = load<Quad>(supplied + 8);
            targets.depth[ray] = 0;
            group.add(job, job.near, supplied[3]);
        } else {
            View(job, views[i]).aim(walk, xs[i] + 0.5f, ys[i] + 0.5f);
            targets.is_alpha_known[ray] = true, targets.colour[ray] = read_pixel(job, pixels[i]);
            targets.depth[ray] = job.true_depths ? job.true_depths[pixels[i]] : 0;
            group.add(job, job.near, FAR);
        }
        targets.block[ray] = blocks[i], targets.view[ray] = views[i];
    }
}

}  // namespace kiln
