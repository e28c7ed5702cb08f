// Choosing pixels to train on, with their rays and their true colours. The twin is radiance/pixel_sampler.py.
#pragma once
#include "cameras.h"
#include "forward.h"

namespace kiln {

// What each ray of a group should see.
struct Targets {
    Quad colour[GROUP];  // premultiplied
    bool is_alpha_known[GROUP];
    float depth[GROUP];  // along the ray; 0 where unknown
    int block[GROUP];    // of the error map
    int view[GROUP];
};

// A row of `SuppliedRays.rays` in scene/views.py.
struct SuppliedRay {
    float origin[3], far, direction[3], is_alpha_known, colour[4];
};
static_assert(sizeof(SuppliedRay) == SUPPLIED_COLUMNS * sizeof(float));

// Linear light is stored as premultiplied halves, and display values as straight bytes.
INLINE const void* colour_address(const TrainJob& job, i64 pixel) {
    return (const u8*)job.pixels.colours + pixel * (job.field.linear ? 4 * sizeof(u16) : 4);
}

INLINE Quad true_colour(const TrainJob& job, i64 pixel) {
    if (job.field.linear) return from_halves(load<Vector<u16, 4>>(colour_address(job, pixel)));
    Quad straight = convert<Quad>(load<Vector<u8, 4>>(colour_address(job, pixel))) * (1 / 255.f);
    return straight * Quad{straight.w, straight.w, straight.w, 1};
}

// Start a chunk's rays. Each loop's loads miss the cache; keeping the loops apart lets the misses overlap.
STAGE void sample_pixels(const TrainJob& job, Random& random, Group& group, Targets& targets) {
    const PixelSource& source = job.pixels;
    int blocks[GROUP], xs[GROUP], ys[GROUP], views[GROUP];
    i64 pixels[GROUP];
    u32 across = source.blocks_across;
    for (int i = 0; i < job.chunk_rays; i++) blocks[i] = source.draw_table[random.below(source.draw_table_size)];
    for (int i = 0; i < job.chunk_rays; i++) {
        u32 row = blocks[i] / across, column = blocks[i] % across;  // rows are counted through all the views
        views[i] = row / across;
        const Layout& layout = job.cameras.layouts[views[i]];
        u32 width = u32(layout.width), height = u32(layout.height);
        xs[i] = (column * width + random.below(width)) / across;
        ys[i] = (row % across * height + random.below(height)) / across;
        pixels[i] = layout.first_pixel + i64(ys[i]) * width + xs[i];
        __builtin_prefetch(colour_address(job, pixels[i]));
        if (source.supplied_rows) __builtin_prefetch(source.supplied_rows + pixels[i]);
        if (source.depths) __builtin_prefetch(source.depths + pixels[i]);
    }
    group.count = group.live_count = 0;
    for (int i = 0; i < job.chunk_rays; i++) {
        if (source.usable && !source.usable[pixels[i]]) continue;
        int ray = group.count;
        Walk& walk = group.walks[ray];
        walk.jitter = random.uniform();
        if (int row = source.supplied_rows ? source.supplied_rows[pixels[i]] : -1; row >= 0) {
            const SuppliedRay& supplied = ((const SuppliedRay*)source.supplied_rays)[row];
            walk.origin = load3(supplied.origin);
            walk.direction = load3(supplied.direction);
            targets.colour[ray] = load<Quad>(supplied.colour);
            targets.is_alpha_known[ray] = supplied.is_alpha_known != 0;
            targets.depth[ray] = 0;
            group.add(job.marching, job.cameras.near, supplied.far);
        } else {
            Camera(job.cameras, views[i]).aim(walk, xs[i] + 0.5f, ys[i] + 0.5f);
            targets.colour[ray] = true_colour(job, pixels[i]);
            targets.is_alpha_known[ray] = true;
            targets.depth[ray] = source.depths ? source.depths[pixels[i]] : 0;
            group.add(job.marching, job.cameras.near, FAR);
        }
        targets.block[ray] = blocks[i];
        targets.view[ray] = views[i];
    }
}

}  // namespace kiln
