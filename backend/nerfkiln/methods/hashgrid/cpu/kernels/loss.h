// What training aims at: the pixels that it chooses, and the loss's gradient at each of their samples' outputs.
// The twins are radiance/pixel_sampler.py and, through autograd, radiance/losses.py.
#pragma once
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
        if constexpr (MOVING) walk.time = job.cameras.times[views[i]];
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

// What a ray tells the rest of training.
struct RayReport {
    Quad shift, turn, gain, offset;  // the gradients of its view's values; see scene/refinement.py
    int block, view;
    float error;  // mean squared; negative if the group had no room for all of the ray's samples
};

// For each row of `Shaded`.
struct OutputGradients {
    alignas(64) float boost[CAPACITY];  // 1 over the chance that the sample had of being shaded
    Quad raw[CAPACITY];                 // before the activations: colour, then density
    alignas(64) float size[CAPACITY];   // the sum of those four, without their signs
};

// Russian roulette: a faint sample is shaded with a chance in proportion to its weight, and then counts for more.
// Each sample is written to the list, and stays only if the count moves on: a branch on chance would be slow.
// With `revival_loss`, every sample of a ray that must be opaque is shaded.
template <bool REVIVES>
STAGE void choose_shaded(float usual, const Targets& targets, Random& random, const Samples& samples, Shaded& shaded,
                         OutputGradients& out) {
    int count = 0;
    for (int first = 0; first < samples.count; first += 4) {
        Quad weight = load<Quad>(samples.weight + first);
        Quad roulette = usual;
        if constexpr (REVIVES)
            for (int i = 0; i < 4; i++)
                if (weight[i] > 0 && targets.colour[samples.ray[first + i]].w > REVIVED_ALPHA) roulette[i] = 0;
        Quad bar = random.uniform4() * roulette;
        Quad boost = greater(roulette / greater(weight, 1e-12f), 1.f);
        UNROLL for (int i = 0; i < 4; i++) {
            shaded.sample[count] = u16(first + i);
            out.boost[count] = boost[i];
            count += weight[i] > bar[i];
        }
    }
    shaded.count = count;
}

// The gradient of `picture_loss` at one ray's premultiplied colour and alpha.
INLINE Quad ray_gradient(const TrainJob& job, const Targets& targets, int ray, Quad colour, float alpha,
                         RayReport& report) {
    const LossSettings& loss = job.loss;
    Quad target = targets.colour[ray];
    bool is_alpha_known = targets.is_alpha_known[ray];
    Quad background = is_alpha_known ? Quad(loss.background) : target;
    Quad gain = 1, offset = 0;
    if (loss.appearances) {
        gain = load3(loss.appearances + 6 * report.view);
        offset = load3(loss.appearances + 6 * report.view + 3);
    }
    Quad behind = 1 - alpha < job.marching.min_transmittance ? colour * gain / alpha + offset : background;
    Quad seen = colour * gain + alpha * offset + (1 - alpha) * behind;
    Quad truth = target + (1 - target.w) * background;
    Quad error = seen - truth;
    Quad at_seen = clamp(error, -loss.huber_delta, loss.huber_delta);
    if (job.field.linear) {  // `light_loss`
        Quad slope = 1 / (greater(seen, 0.f) + TONE_TOE);
        at_seen = TONE_SCALE * clamp(TONE_SCALE * error * slope, -loss.huber_delta, loss.huber_delta) * slope;
        error = -TONE_SCALE * logarithm((greater(truth, 0.f) + TONE_TOE) * slope);
    }
    report.error = dot3(error, error) * (1 / 3.f);
    Quad gradient = at_seen * gain;
    report.gain = at_seen * colour;
    report.offset = at_seen * alpha;
    float alpha_error = is_alpha_known ? clamp(alpha - target.w, -2 * loss.huber_delta, 2 * loss.huber_delta) : 0;
    gradient.w = dot3(at_seen, offset - behind) + ALPHA_WEIGHT * alpha_error;
    return gradient;
}

// Composite, take the loss, and carry its gradient back along each ray. `at_x` is the loss's gradient at x.
STAGE void composite_backward(const TrainJob& job, const ForwardPass& pass, const Targets& targets,
                              OutputGradients& out, RayReport* reports) {
    const LossSettings& loss = job.loss;
    auto& [group, samples, shaded] = pass;
    Quad colours[GROUP] = {};   // the last lane is the weight that was shaded
    float moments[GROUP] = {};  // t times weight, summed
    for (int i = 0; i < shaded.count; i++) {
        int sample = shaded.sample[i], ray = samples.ray[sample];
        float weight = samples.weight[sample] * out.boost[i];
        Quad colour = shaded.colour[i];
        colour.w = 1;
        colours[ray] += weight * colour;
        moments[ray] += weight * samples.t[sample];
    }
    Quad gradients[GROUP];
    float is_complete[GROUP];
    for (int ray = 0; ray < group.count; ray++) {
        reports[ray] = {.block = targets.block[ray], .view = targets.view[ray]};
        // The roulette's weights sum to the ray's alpha only on average. Scaling them to it removes most of the noise.
        // Light has no upper bound, so there the noise must stay: it deters faint, bright samples that chance hides.
        float alpha = 1 - group.transmittance[ray];
        Quad colour = colours[ray] * (job.field.linear ? 1 : alpha / greater(colours[ray].w, LIGHTEST_RUN));
        gradients[ray] = ray_gradient(job, targets, ray, colour, alpha, reports[ray]);
        is_complete[ray] = 1;
    }
    for (int i = 0; i < group.live_count; i++) {
        is_complete[group.live[i]] = 0;
        reports[group.live[i]] = {.error = -1};
    }

    // From far to near, with sums over the samples behind. `occluded` is of weight times `at_weight`: what a sample
    // that grows thicker takes away from those.
    float occluded[GROUP] = {}, weight_behind[GROUP] = {}, moment_behind[GROUP] = {};
    for (int i = shaded.count - 1; i >= 0; i--) {
        int sample = shaded.sample[i], ray = samples.ray[sample];
        float weight = samples.weight[sample] * out.boost[i];
        Quad colour = shaded.colour[i];
        float at_weight = dot3(gradients[ray], colour) + gradients[ray].w;
        if (targets.depth[ray] > 0) {  // `depth_loss`
            const Walk& walk = group.walks[ray];
            float surface = job.marching.unbounded ? walk.t_at(targets.depth[ray]) : targets.depth[ray];
            float miss = magnitude((samples.t[sample] - surface) / walk.spacing - 0.5f) - 0.5f;
            at_weight += loss.depth_weight * clamp(0.5f * miss, 0.f, 1.f);
        }
        if (loss.distortion_weight) {  // `distortion_loss`
            float t = samples.t[sample], moment = weight * t;
            float weight_before = colours[ray].w - weight_behind[ray] - weight;
            float moment_before = moments[ray] - moment_behind[ray] - moment;
            at_weight += 2 * loss.distortion_weight *
                         (t * (weight_before - weight_behind[ray]) + moment_behind[ray] - moment_before);
            weight_behind[ray] += weight;
            moment_behind[ray] += moment;
        }
        float damping = loss.damping_distance ? lesser(samples.distance[sample] / loss.damping_distance, 1.f) : 1;
        at_weight += loss.nearness_weight * (1 - damping) * (1 - damping);  // `nearness_loss`
        float leaving = samples.arriving[sample] - samples.weight[sample];
        Quad raw = gradients[ray] * weight * (job.field.linear ? colour : colour * (1 - colour));
        raw.w = out.boost[i] * lesser(samples.thickness[sample], THICKEST) * (leaving * at_weight - occluded[ray]);
        if (loss.revival_weight && targets.colour[ray].w > REVIVED_ALPHA)  // `revival_loss`
            raw.w -= loss.revival_weight * greater(1 - samples.thickness[sample] / REVIVED_THICKNESS, 0.f);
        occluded[ray] += weight * at_weight;
        raw *= is_complete[ray] * damping * damping;
        Quad size = magnitude(raw);
        out.raw[i] = raw;
        out.size[i] = sum3(size) + size.w;
    }
}

}  // namespace kiln
