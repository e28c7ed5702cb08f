// The operations of a renderer: whole pictures, lists of rays, and the field at given points.
#pragma once
#include "wavefront.h"

namespace kiln {

// A task is so many rows of a picture, or so many rays of a list: enough to keep the front full for most of its time.
constexpr int STRIP = 8, TASK_RAYS = 8 * FRONT;

// A thread's workspace.
union RenderSpace {
    Wavefront front;
    ForwardPass pass;
};

// `aim(ray, at)` sets up ray number `at`, of `job.count`.
template <class Aim> INLINE void render_list(RenderJob& job, const Worker& worker, Aim aim) {
    Wavefront& front = ((RenderSpace*)worker.workspace)->front;
    drain(worker, (job.count + TASK_RAYS - 1) / TASK_RAYS, [&](i64 task) {
        i64 first = task * TASK_RAYS;
        int count = int(lesser(job.count - first, i64(TASK_RAYS)));
        render(job, front, first, count, [&](int number, Ray& ray) { aim(ray, first + number); });
    });
}

// The view at the given positions, or else at every pixel.
STAGE void render_view(RenderJob& job, const Worker& worker) {
    Camera camera(job.cameras, 0);
    auto aim = [&](Ray& ray, i64 pixel, float x, float y) {
        ray.pixel = pixel;
        if constexpr (MOVING) ray.walk.time = job.cameras.times[0];
        ray.depth_per_length = camera.aim(ray.walk, x, y, job.z_depth);
        float near = greater(job.near_depth / ray.depth_per_length, job.cameras.near);
        ray.walk.begin(job.marching, near, job.far_depth / ray.depth_per_length);
    };
    if (job.positions)
        return render_list(job, worker, [&](Ray& ray, i64 at) {
            aim(ray, at, job.positions[2 * at], job.positions[2 * at + 1]);
        });
    // A strip is taken column by column, so that the rays of the front lie close together and share their cells.
    Wavefront& front = ((RenderSpace*)worker.workspace)->front;
    int width = int(camera.layout.width), height = int(camera.layout.height);
    drain(worker, (height + STRIP - 1) / STRIP, [&](i64 strip) {
        u32 top = u32(strip) * STRIP, rows = lesser(height - int(top), STRIP);
        render(job, front, i64(top) * width, rows * width, [&](u32 number, Ray& ray) {
            int x = number / rows, y = top + number % rows;
            aim(ray, i64(y) * width + x, x + 0.5f, y + 0.5f);
        });
    });
}

STAGE void render_rays(RenderJob& job, const Worker& worker) {
    render_list(job, worker, [&](Ray& ray, i64 at) {
        ray.pixel = at;
        ray.depth_per_length = 1;
        if constexpr (MOVING) ray.walk.time = job.times[at];
        ray.walk.origin = load3(job.origins + 3 * at);
        ray.walk.direction = load3(job.directions + 3 * at);
        ray.walk.begin(job.marching, job.spans[2 * at], job.spans[2 * at + 1]);
    });
}

// Each point is taken as the one sample of a ray of its own.
STAGE void query(QueryJob& job, const Worker& worker) {
    drain(worker, (job.count + GROUP - 1) / GROUP, [&](i64 task) {
        auto& [group, samples, shaded] = ((RenderSpace*)worker.workspace)->pass;
        i64 first = task * GROUP;
        int count = int(lesser(job.count - first, i64(GROUP)));
        for (int i = 0; i < count; i++) {
            Quad point = load3(job.points + 3 * (first + i));
            if constexpr (MOVING) point.w = job.times[first + i];
            samples.points[i / TILE].set(i % TILE, point);
            samples.length[i] = 0;
        }
        evaluate_density(job.field, samples, 0, count);
        for (int i = 0; i < count; i++) job.densities[first + i] = samples.density[i];
        if (!job.directions) return;
        for (int i = 0; i < count; i++) {
            write_harmonics(load3(job.directions + 3 * (first + i)), group.harmonics[i]);
            shaded.sample[i] = u16(i);
            samples.ray[i] = u8(i);
        }
        shaded.count = count;
        shade(job.field, group, samples, shaded);
        for (int i = 0; i < count; i++) job.colours[first + i] = shaded.colour[i];
    });
}

}  // namespace kiln
