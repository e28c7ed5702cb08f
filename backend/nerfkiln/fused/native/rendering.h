// Whole pictures, lists of rays, and the field at given points. The twin is rendering/tracing.py.
#pragma once
#include "tasks.h"
#include "tracing.h"
#include "views.h"

namespace kiln {

constexpr int PATCH_WIDTH = 16, PATCH_HEIGHT = GROUP / PATCH_WIDTH;
constexpr int RENDER_LIMIT = 512;  // samples between shadings: their rows stay in cache
constexpr float INVISIBLE = 1e-3f;  // alpha

// Trace the group to its end and write each ray to `targets[ray]`, with depths scaled by `depth_scales[ray]`.
STAGE void render_group(Job& job, Tracer& tracer, const i64* targets, const float* depth_scales) {
    auto& [group, samples, shaded] = tracer;
    Quad sums[GROUP] = {};  // colour, and the weight that was shaded
    float depths[GROUP] = {}, surfaces[GROUP] = {}, unshaded[GROUP] = {};
    i64 evaluated = 0;
    while (group.live_count) {
        trace(job, group, samples, RENDER_LIMIT);
        evaluated += samples.evaluated, shaded.count = 0;
        float shares[RENDER_LIMIT + TILE];
        for (int i = 0; i < samples.count; i++) {
            // Faint samples pass their weight on until it is worth a colour. Thin smoke is worth one sooner.
            int ray = samples.ray[i];
            float weight = samples.weight[i], share = unshaded[ray] + weight;
            bool chosen = share > clamp(1 - samples.arriving[i], INVISIBLE, job.faint) & weight > 0;
            shaded.sample[shaded.count] = u16(i), shares[shaded.count] = share, shaded.count += chosen;
            unshaded[ray] = chosen ? 0 : share, depths[ray] += weight * samples.distance[i];
        }
        shade(job, group, samples, shaded, false);
        for (int i = 0; i < shaded.count; i++) {
            Quad colour = shaded.colour[i];
            colour.w = 1;
            sums[samples.ray[shaded.sample[i]]] += shares[i] * colour;
        }
        for (int i = 0; i < samples.count; i++) {
            float arriving = samples.arriving[i];
            if (!(arriving > 0.5f & arriving - samples.weight[i] <= 0.5f)) continue;
            const Walk& walk = group.walks[samples.ray[i]];
            float share = logarithm(Quad(2 * arriving)).x / samples.thickness[i];
            float place = samples.place[i] + (share - 0.5f) * walk.spacing;
            surfaces[samples.ray[i]] = job.unbounded ? walk.distance_at(lesser(place, FARTHEST_PLACE)) : place;
        }
    }
    for (int ray = 0; ray < group.count; ray++) {
        float transmittance = group.transmittance[ray], scale = 1 / greater(sums[ray].w, 1e-12f);
        Quad colour = sums[ray] * (scale * (transmittance < job.stop ? 1 : 1 - transmittance));
        store(job.colours + 4 * targets[ray], colour);
        job.depths[targets[ray]] = sums[ray].w ? depths[ray] / (1 - transmittance) * depth_scales[ray] : 0;
        job.surfaces[targets[ray]] = surfaces[ray] * depth_scales[ray];
    }
    add_to(job.samples, evaluated);
}

STAGE void render_view(Job& job, Tracer& tracer) {
    View view(job, 0);
    Group& group = tracer.group;
    int width = int(view.layout.width), height = int(view.layout.height);
    drain(job, (height + PATCH_HEIGHT - 1) / PATCH_HEIGHT, [&](i64 strip) {
        int top = int(strip) * PATCH_HEIGHT, bottom = lesser(top + PATCH_HEIGHT, height);
        for (int left = 0; left < width; left += PATCH_WIDTH) {
            i64 targets[GROUP];
            float depth_scales[GROUP];
            group.count = group.live_count = 0;
            for (int y = top; y < bottom; y++) {
                for (int x = left; x < lesser(left + PATCH_WIDTH, width); x++) {
                    Walk& walk = group.walks[group.count];
                    view.aim(walk, x, y);
                    walk.jitter = 0.5f, targets[group.count] = i64(y) * width + x;
                    depth_scales[group.count] = job.z_depth ? -dot3(walk.direction, view.axes[2]) : 1;
                    group.add(job, job.near, 1e30f);
                }
            }
            render_group(job, tracer, targets, depth_scales);
        }
    });
}

STAGE void render_rays(Job& job, Tracer& tracer) {
    Group& group = tracer.group;
    drain(job, (job.count + GROUP - 1) / GROUP, [&](i64 task) {
        i64 targets[GROUP];
        float depth_scales[GROUP];
        group.count = group.live_count = 0;
        for (i64 ray = task * GROUP; ray < lesser((task + 1) * GROUP, job.count); ray++) {
            Walk& walk = group.walks[group.count];
            walk.origin = load3(job.origins + 3 * ray), walk.direction = load3(job.directions + 3 * ray);
            walk.jitter = 0.5f, targets[group.count] = ray, depth_scales[group.count] = 1;
            group.add(job, job.spans[2 * ray], job.spans[2 * ray + 1]);
        }
        render_group(job, tracer, targets, depth_scales);
    });
}

// Densities at points of the grid's cube, and colours too if there are directions.
STAGE void query(Job& job, Tracer& tracer) {
    drain(job, (job.count + GROUP - 1) / GROUP, [&](i64 task) {
        auto& [group, samples, shaded] = tracer;
        i64 first = task * GROUP;
        int count = int(lesser(job.count - first, i64(GROUP)));
        for (int i = 0; i < count; i++) samples.points[i / TILE].set(i % TILE, load3(job.origins + 3 * (first + i)));
        evaluate_density(job, samples, 0, round_up(count, TILE));
        for (int i = 0; i < count; i++) job.densities[first + i] = samples.density[i];
        if (!job.directions) return;
        for (int i = 0; i < count; i++) {
            write_harmonics(load3(job.directions + 3 * (first + i)), group.harmonics[i]);
            shaded.sample[i] = u16(i), samples.ray[i] = u8(i);
        }
        shaded.count = count;
        shade(job, group, samples, shaded, false);
        for (int i = 0; i < count; i++) store(job.colours + 4 * (first + i), shaded.colour[i]);
    });
}

}  // namespace kiln
