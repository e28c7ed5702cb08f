// Whole pictures, lists of rays, and the field at given points.
#pragma once
#include "views.h"
#include "wavefront.h"

namespace kiln {

constexpr int STRIP = 8;        // rows of a picture in a task
constexpr int TASK_RAYS = 1024;

// `aim(ray, at)` sets up ray number `at`, of `job.count`.
template <class Aim> INLINE void render_list(Job& job, Wavefront& front, Aim aim) {
    drain(job, (job.count + TASK_RAYS - 1) / TASK_RAYS, [&](i64 task) {
        i64 first = task * TASK_RAYS;
        int count = int(lesser(job.count - first, i64(TASK_RAYS)));
        render(job, front, first, count, [&](int number, Ray& ray) { aim(ray, first + number); });
    });
}

// The view at the given positions, or else at every pixel.
STAGE void render_view(Job& job, Wavefront& front) {
    View view(job, 0);
    auto aim = [&](Ray& ray, i64 target, float x, float y) {
        ray.target = target, ray.depth_scale = view.aim(ray.walk, x, y, job.z_depth);
        ray.walk.begin(job, greater(job.near_depth / ray.depth_scale, job.near), job.far_depth / ray.depth_scale);
    };
    if (job.positions)
        return render_list(job, front, [&](Ray& ray, i64 at) {
            aim(ray, at, job.positions[2 * at], job.positions[2 * at + 1]);
        });
    // A strip is taken column by column, so that the rays of the front lie close together and share their cells.
    int width = int(view.layout.width), height = int(view.layout.height);
    drain(job, (height + STRIP - 1) / STRIP, [&](i64 strip) {
        u32 top = u32(strip) * STRIP, rows = lesser(height - int(top), STRIP);
        render(job, front, i64(top) * width, rows * width, [&](u32 number, Ray& ray) {
            int x = number / rows, y = top + number % rows;
            aim(ray, i64(y) * width + x, x + 0.5f, y + 0.5f);
        });
    });
}

STAGE void render_rays(Job& job, Wavefront& front) {
    render_list(job, front, [&](Ray& ray, i64 at) {
        ray.walk.origin = load3(job.origins + 3 * at), ray.walk.direction = load3(job.directions + 3 * at);
        ray.walk.begin(job, job.spans[2 * at], job.spans[2 * at + 1]);
        ray.target = at, ray.depth_scale = 1;
    });
}

// Densities at points of the grid's cube, and colours too if there are directions.
STAGE void query(Job& job, Tracer& tracer) {
    drain(job, (job.count + GROUP - 1) / GROUP, [&](i64 task) {
        auto& [group, samples, shaded] = tracer;
        i64 first = task * GROUP;
        int count = int(lesser(job.count - first, i64(GROUP)));
        for (int i = 0; i < count; i++) {
            samples.points[i / TILE].set(i % TILE, load3(job.origins + 3 * (first + i)));
            samples.length[i] = 0;
        }
        evaluate_density(job, samples, 0, count);
        for (int i = 0; i < count; i++) job.densities[first + i] = samples.density[i];
        if (!job.directions) return;
        for (int i = 0; i < count; i++) {
            write_harmonics(load3(job.directions + 3 * (first + i)), group.harmonics[i]);
            shaded.sample[i] = u16(i), samples.ray[i] = u8(i);
        }
        shaded.count = count;
        shade(job, group, samples, shaded);
        for (int i = 0; i < count; i++) store(job.colours + 4 * (first + i), shaded.colour[i]);
    });
}

}  // namespace kiln
