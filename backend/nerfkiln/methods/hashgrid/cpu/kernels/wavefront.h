// The forward pass for pictures. A front of rays advances a sample at a time, and a ray that ends gives its slot to the
// next. It departs from its twin, radiance/renderer.py, in two ways that cost little of the picture: in clear space it
// strides, leaving out every other sample, and it finds one colour for a run of neighbouring samples.
#pragma once
#include "forward.h"
#include "tasks.h"

namespace kiln {

constexpr int FRONT = 128;  // rays
constexpr int HIDDEN_VECTORS = HIDDEN / LANES;

// Samples that share a colour. The layer after `hidden` is linear, so their mean there gives their mean geometry.
struct Run {
    Floats hidden[HIDDEN_VECTORS];  // summed by weight
    float weight;
    float moment;  // t times weight, summed
};

struct Ray {
    Run run;
    Walk walk;
    Sample sample;  // the next
    i64 pixel;
    float depth_per_length, transmittance, depth, surface;
    float before_stride;  // the thickness of the sample before the one that was left out; 0 if none was
};

// Runs that wait for their colours.
struct RunQueue {
    int count;
    alignas(64) Value hidden[BAND][HIDDEN], inputs[BAND][GEOMETRY + HARMONICS], first[BAND][HIDDEN];
    alignas(64) Quad colour[BAND];
    float weight[BAND];
    i64 pixel[BAND];
};

// The arrays hold each ray's next sample.
struct Wavefront {
    Ray rays[FRONT];
    PointTile points[FRONT / TILE];
    alignas(64) float length[FRONT], density[FRONT], thickness[FRONT], opacity[FRONT];
    alignas(64) float before_stride[FRONT], left_out[FRONT];  // thicknesses
    alignas(64) Value features[FRONT][ENCODED];
    Floats hidden[FRONT][HIDDEN_VECTORS];
    RunQueue queue;
    i64 evaluated, shaded;
};

// Add each waiting run's colour and weight to its pixel.
STAGE void shade_runs(const RenderJob& job, RunQueue& queue) {
    int rows = round_up(queue.count, TILE);
    forward(job.field.network->density_out, queue.hidden[0], rows,
            [&](int row, int column, Floats sums) { store(queue.inputs[row] + column, narrow(sums)); });
    colour_rows(job.field, queue.inputs[0], rows, queue.first[0], queue.hidden[0], queue.colour);
    for (int i = 0; i < queue.count; i++) {
        Quad colour = queue.colour[i];
        colour.w = 1;
        job.colours[queue.pixel[i]] += queue.weight[i] * colour;
    }
    queue.count = 0;
}

INLINE void close_run(const RenderJob& job, Wavefront& front, Ray& ray) {
    RunQueue& queue = front.queue;
    int row = queue.count++;
    float scale = 1 / ray.run.weight;
    UNROLL for (int i = 0; i < HIDDEN_VECTORS; i++)
        store(queue.hidden[row] + i * LANES, narrow(ray.run.hidden[i] * scale));
    write_harmonics(ray.walk.direction, queue.inputs[row] + GEOMETRY);
    queue.weight[row] = ray.run.weight;
    queue.pixel[row] = ray.pixel;
    ray.run = {};
    front.shaded++;
    if (queue.count == BAND) shade_runs(job, queue);
}

// A row of `region_table` in core/geometry.py.
struct Region {
    float to_local[3][4], is_sphere, keeps;
};
static_assert(sizeof(Region) == REGION_COLUMNS * sizeof(float));

// Whether a point is left by the boxes and spheres that keep or erase.
INLINE bool survives(const RenderJob& job, Quad point) {
    bool any_keeps = false, kept = false;
    for (int i = 0; i < job.region_count; i++) {
        const Region& region = ((const Region*)job.regions)[i];
        auto along = [&](int axis) { return dot3(load3(region.to_local[axis]), point) + region.to_local[axis][3]; };
        Quad local = {along(0), along(1), along(2), 0}, squares = local * local;
        bool inside = (region.is_sphere ? sum3(squares) : greater(greater(squares.x, squares.y), squares.z)) <= 1;
        if (!region.keeps && inside) return false;
        if (region.keeps) any_keeps = true, kept |= inside;
    }
    return kept || !any_keeps;
}

// Take the ray's next sample, and return whether it had one.
INLINE bool move_on(const RenderJob& job, Ray& ray) {
    Walk& walk = ray.walk;
    while (walk.seek(job.marching)) {
        ray.sample = walk.take(job.marching);
        if (!job.region_count || survives(job, walk.origin + ray.sample.distance * walk.direction)) return true;
        ray.before_stride = 0;
    }
    return false;
}

// The hidden layer, thickness and opacity at the next samples of the first `count` rays.
STAGE void evaluate_front(const HashGrid& field, Wavefront& front, int count) {
    const Network& network = *field.network;
    int rows = round_up(count, TILE);
    for (int i = 0; i < count; i++) {
        const Ray& ray = front.rays[i];
        front.points[i / TILE].set(i % TILE, ray.sample.point);
        front.length[i] = ray.sample.length;
        front.before_stride[i] = ray.before_stride;
    }
    pad_points(front.points, count);
    for (int i = count; i < rows; i++) front.length[i] = front.before_stride[i] = 0;
    encode_samples<false>(field, front.points, rows / TILE, front.features[0]);
    for (int first = 0; first < rows; first += TILE)
        raw_densities(network, front.features[first], front.density + first,
                      [&](int row, int column, Floats hidden) { front.hidden[first + row][column / LANES] = hidden; });
    for (int i = 0; i < rows; i += LANES) {
        Floats density = to_density(field, load<Floats>(front.density + i), front.points[i / TILE], i % TILE);
        Floats thickness = density * load<Floats>(front.length + i);
        store(front.thickness + i, thickness);
        // The logarithm of density varies smoothly, so the sample that was left out is its neighbours' geometric mean.
        Floats product = thickness * load<Floats>(front.before_stride + i);
        Floats left_out = product * inverse_root(product + TINY);
        store(front.left_out + i, left_out);
        store(front.opacity + i, to_opacity(left_out + thickness));
    }
    front.evaluated += count;
}

// Density jumps at the sky, which may be a single sample deep, so a stride could pass through it.
INLINE bool is_near_sky(const Ray& ray) {
    Quad away = magnitude(ray.sample.point - 0.5f);
    return greater(greater(away.x, away.y), away.z) > SKY - 2 * ray.walk.spacing;
}

// Composite the sample of the i-th ray, and return whether it has another.
INLINE bool advance(const RenderJob& job, Wavefront& front, int i) {
    Ray& ray = front.rays[i];
    Run& run = ray.run;
    const Sample& sample = ray.sample;
    float arriving = ray.transmittance, thickness = front.thickness[i];
    float weight = arriving * front.opacity[i];

    // A run that the ray has left behind gets a colour of its own only if it weighs enough to matter. A lighter one
    // stays open, and joins the samples ahead. In thin smoke all runs are light, so the bar falls with the ray's alpha.
    float enough = clamp(0.5f * (1 - arriving), INVISIBLE_ALPHA, job.shading_roulette);
    bool is_left_behind = sample.t * run.weight - run.moment > job.run_reach * ray.walk.spacing * run.weight;
    if (run.weight > (is_left_behind ? enough : job.run_weight)) close_run(job, front, ray);
    UNROLL for (int part = 0; part < HIDDEN_VECTORS; part++) run.hidden[part] += weight * front.hidden[i][part];
    run.weight += weight;
    run.moment += weight * sample.t;
    ray.transmittance -= weight;
    ray.depth += weight * sample.distance;

    // The surface is where transmittance passes one half: in this sample, or in the one left out before it.
    if (arriving > 0.5f & ray.transmittance <= 0.5f) {
        float remaining = logarithm(Quad(2 * arriving)).x - front.left_out[i];
        float share = remaining / greater(remaining < 0 ? front.left_out[i] : thickness, 1e-6f);
        float t = sample.t + (share - 0.5f) * ray.walk.spacing;
        ray.surface = job.marching.unbounded ? ray.walk.distance_at(lesser(t, FARTHEST_T)) : t;
    }
    if (ray.transmittance < job.marching.min_transmittance) return false;
    bool is_clear = thickness * arriving < job.clear && !(job.field.has_sky && is_near_sky(ray));
    ray.before_stride = is_clear && ray.walk.stride(job.marching) ? thickness : 0;
    return move_on(job, ray);
}

INLINE void finish(const RenderJob& job, Wavefront& front, Ray& ray) {
    float alpha = 1 - ray.transmittance;
    if (alpha < INVISIBLE_ALPHA) return;
    if (ray.run.weight > LIGHTEST_RUN) close_run(job, front, ray);
    job.depths[ray.pixel] = ray.depth / alpha * ray.depth_per_length;
    job.surfaces[ray.pixel] = ray.surface * ray.depth_per_length;
}

// Render `count` rays, whose pixels are those from `first` on, in any order.
// `aim(number, ray)` sets a ray's pixel and its depth for a unit of length, and begins its walk.
template <class Aim> INLINE void render(RenderJob& job, Wavefront& front, i64 first, int count, Aim aim) {
    Quad* pixels = job.colours + first;
    for (int i = 0; i < count; i++) pixels[i] = job.depths[first + i] = job.surfaces[first + i] = 0;
    int started = 0, live = 0;
    // Fill a slot with the next ray that meets anything, and return whether there was one.
    auto start = [&](Ray& ray) {
        ray.run = {};
        ray.walk.jitter = 0.5f;
        ray.transmittance = 1;
        ray.depth = ray.surface = ray.before_stride = 0;
        while (started < count) {
            aim(started++, ray);
            if (move_on(job, ray)) return true;
        }
        return false;
    };
    front.evaluated = front.shaded = front.queue.count = 0;
    while (live < FRONT && start(front.rays[live])) live++;
    while (live) {
        evaluate_front(job.field, front, live);
        for (int i = live - 1; i >= 0; i--) {
            if (advance(job, front, i)) continue;
            finish(job, front, front.rays[i]);
            if (!start(front.rays[i])) front.rays[i] = front.rays[--live];
        }
    }
    shade_runs(job, front.queue);
    for (int i = 0; i < count; i++)  // a ray that was ended early counts as opaque
        if (pixels[i].w > 1 - job.marching.min_transmittance) pixels[i] /= pixels[i].w;
    add_atomically(job.samples, front.evaluated);
    add_atomically(job.shaded_samples, front.shaded);
}

}  // namespace kiln
