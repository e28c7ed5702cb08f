// The forward pass for pictures. A front of rays advances a sample at a time, and a ray that ends gives its place to the
// next. It departs from its twin, rendering/tracing.py, in two ways that cost little of the picture: it strides through
// clear space, and it finds one colour for a run of neighbouring samples.
#pragma once
#include "tasks.h"
#include "tracing.h"

namespace kiln {

constexpr int FRONT = 128;
constexpr float INVISIBLE = 1e-3f;  // alpha
constexpr int HIDDEN_VECTORS = HIDDEN / LANES;

// Samples that share a colour. The layer after `hidden` is linear, so their mean there gives their mean geometry.
struct Run {
    Floats hidden[HIDDEN_VECTORS];  // summed by weight
    float weight, moment;           // moment: place times weight, summed
};

struct Ray {
    Run run;
    Walk walk;
    Sample sample;  // the next
    i64 target;     // its pixel
    float depth_scale, transmittance, depth, surface;
    float before_stride;  // the thickness of the sample before the one that was left out; 0 if none was
};

// Runs that wait for their colours.
struct RunQueue {
    int count;
    alignas(64) Value hidden[BLOCK][HIDDEN], inputs[BLOCK][GEOMETRY + HARMONICS], first[BLOCK][HIDDEN];
    alignas(64) Quad colour[BLOCK];
    float weight[BLOCK];
    i64 target[BLOCK];
};

struct Wavefront {
    Ray rays[FRONT];
    PointTile points[FRONT / TILE];
    alignas(64) float length[FRONT], density[FRONT], thickness[FRONT], opacity[FRONT];
    alignas(64) float before_stride[FRONT], left_out[FRONT];  // thicknesses
    alignas(64) Value features[FRONT][FEATURES];
    Floats hidden[FRONT][HIDDEN_VECTORS], density_weights[HIDDEN_VECTORS];
    RunQueue queue;
    i64 evaluated, shaded;
};

// Add each waiting run's colour and weight to its pixel.
STAGE void shade_runs(const Job& job, RunQueue& queue) {
    const Network& network = *(const Network*)job.network;
    int rows = round_up(queue.count, TILE);
    forward(network.density_out, queue.hidden[0], rows,
            [&](int row, int column, Floats sums) { store(queue.inputs[row] + column, narrow(sums)); });
    colour_rows(job, queue.inputs[0], rows, queue.first[0], queue.hidden[0], queue.colour);
    for (int i = 0; i < queue.count; i++) {
        Quad colour = queue.colour[i], &pixel = ((Quad*)job.colours)[queue.target[i]];
        colour.w = 1;
        pixel += queue.weight[i] * colour;
    }
    queue.count = 0;
}

INLINE void close_run(const Job& job, Wavefront& front, Ray& ray) {
    RunQueue& queue = front.queue;
    int row = queue.count++;
    float scale = 1 / ray.run.weight;
    UNROLL for (int i = 0; i < HIDDEN_VECTORS; i++)
        store(queue.hidden[row] + i * LANES, narrow(ray.run.hidden[i] * scale));
    write_harmonics(ray.walk.direction, queue.inputs[row] + GEOMETRY);
    queue.weight[row] = ray.run.weight, queue.target[row] = ray.target;
    ray.run = {}, front.shaded++;
    if (queue.count == BLOCK) shade_runs(job, queue);
}

// Whether the ray has another sample.
INLINE bool move_on(const Job& job, Ray& ray) {
    Walk& walk = ray.walk;
    while (walk.seek(job)) {
        ray.sample = walk.take(job);
        if (!job.region_count || survives(job, walk.origin + ray.sample.distance * walk.direction)) return true;
        ray.before_stride = 0;
    }
    return false;
}

// The hidden layer, thickness and opacity at the next samples of the first `count` rays.
STAGE void evaluate_front(const Job& job, Wavefront& front, int count) {
    const Network& network = *(const Network*)job.network;
    int rows = round_up(count, TILE);
    for (int i = 0; i < count; i++) {
        const Ray& ray = front.rays[i];
        front.points[i / TILE].set(i % TILE, ray.sample.point);
        front.length[i] = ray.sample.length, front.before_stride[i] = ray.before_stride;
    }
    pad_points(front.points, count);
    for (int i = count; i < rows; i++) front.length[i] = front.before_stride[i] = 0;
    encode<false>(job, front.points, rows / TILE, front.features[0]);
    for (int first = 0; first < rows; first += TILE) {
        forward(network.density_in, front.features[first], TILE, [&](int row, int column, Floats sums) {
            front.hidden[first + row][column / LANES] = greater(sums, 0.f);
        });
        for (int i = first; i < first + TILE; i += LANES) {
            Floats products[LANES] = {};
            UNROLL for (int lane = 0; lane < LANES; lane++)
                UNROLL for (int part = 0; part < HIDDEN_VECTORS; part++)
                    products[lane] += front.hidden[i + lane][part] * front.density_weights[part];
            store(front.density + i, totals(products));
        }
    }
    for (int i = 0; i < rows; i += LANES) {
        Floats density = to_density(job, load<Floats>(front.density + i), front.points[i / TILE], i % TILE);
        Floats thickness = density * load<Floats>(front.length + i);
        store(front.thickness + i, thickness);
        // The logarithm of density varies smoothly, so the sample that was left out is its neighbours' geometric mean.
        Floats product = thickness * load<Floats>(front.before_stride + i);
        Floats left_out = product * inverse_root(product + 1e-30f);
        store(front.left_out + i, left_out), store(front.opacity + i, to_opacity(left_out + thickness));
    }
    front.evaluated += count;
}

// Density jumps at the sky, which may be a single sample deep.
INLINE bool is_near_sky(const Ray& ray) {
    Quad away = magnitude(ray.sample.point - 0.5f);
    return greater(greater(away.x, away.y), away.z) > SKY - 2 * ray.walk.spacing;
}

// Composite the sample of the i-th ray, and return whether it has another.
INLINE bool advance(const Job& job, Wavefront& front, int i) {
    Ray& ray = front.rays[i];
    Run& run = ray.run;
    const Sample& sample = ray.sample;
    float arriving = ray.transmittance, weight = arriving * front.opacity[i], thickness = front.thickness[i];
    // A faint run passes its weight on until it is worth a colour. Thin smoke is worth one sooner.
    float worth = clamp(0.5f * (1 - arriving), INVISIBLE, job.shading_roulette);
    bool is_left_behind = sample.place * run.weight - run.moment > job.run_reach * ray.walk.spacing * run.weight;
    if (run.weight > (is_left_behind ? worth : job.run_weight)) close_run(job, front, ray);
    UNROLL for (int part = 0; part < HIDDEN_VECTORS; part++) run.hidden[part] += weight * front.hidden[i][part];
    run.weight += weight, run.moment += weight * sample.place;
    ray.transmittance -= weight, ray.depth += weight * sample.distance;
    if (arriving > 0.5f & ray.transmittance <= 0.5f) {
        float remaining = logarithm(Quad(2 * arriving)).x - front.left_out[i];
        float share = remaining / greater(remaining < 0 ? front.left_out[i] : thickness, 1e-6f);
        float place = sample.place + (share - 0.5f) * ray.walk.spacing;
        ray.surface = job.unbounded ? ray.walk.distance_at(lesser(place, FARTHEST_T)) : place;
    }
    if (ray.transmittance < job.min_transmittance) return false;
    bool is_clear = thickness * arriving < job.clear && !(job.unbounded && is_near_sky(ray));
    ray.before_stride = is_clear && ray.walk.stride(job) ? thickness : 0;
    return move_on(job, ray);
}

INLINE void finish(const Job& job, Wavefront& front, Ray& ray) {
    float alpha = 1 - ray.transmittance;
    if (alpha < INVISIBLE) return;
    if (ray.run.weight > 1e-12f) close_run(job, front, ray);
    job.depths[ray.target] = ray.depth / alpha * ray.depth_scale;
    job.surfaces[ray.target] = ray.surface * ray.depth_scale;
}

// Render `count` rays, whose pixels are those from `first` on, in any order.
// `aim(number, ray)` sets a ray's target and depth scale, and begins its walk.
template <class Aim> INLINE void render(Job& job, Wavefront& front, i64 first, int count, Aim aim) {
    Quad* pixels = (Quad*)job.colours + first;
    for (int i = 0; i < count; i++) pixels[i] = 0, job.depths[first + i] = job.surfaces[first + i] = 0;
    for (int i = 0; i < HIDDEN; i++) ((float*)front.density_weights)[i] = job.weights[1][i * GEOMETRY];
    int started = 0, live = 0;
    auto start = [&](Ray& ray) {
        ray.run = {}, ray.walk.jitter = 0.5f, ray.transmittance = 1, ray.depth = ray.surface = ray.before_stride = 0;
        while (started < count)
            if (aim(started++, ray), move_on(job, ray)) return true;
        return false;
    };
    front.evaluated = front.shaded = front.queue.count = 0;
    while (live < FRONT && start(front.rays[live])) live++;
    while (live) {
        evaluate_front(job, front, live);
        for (int i = live - 1; i >= 0; i--) {
            if (advance(job, front, i)) continue;
            finish(job, front, front.rays[i]);
            if (!start(front.rays[i])) front.rays[i] = front.rays[--live];
        }
    }
    shade_runs(job, front.queue);
    for (int i = 0; i < count; i++)
        if (pixels[i].w > 1 - job.min_transmittance) pixels[i] /= pixels[i].w;
    add_to(job.samples, front.evaluated), add_to(job.shaded_samples, front.shaded);
}

}  // namespace kiln
