// From traced samples to the gradient at each one's outputs. The twin is training/losses.py, through autograd.
#pragma once
#include "drawing.h"

namespace kiln {

// What a ray tells the rest of training.
struct RayReport {
    Quad force, torque, gain, offset;  // gradients for its view's pose and appearance
    int block, view;
    float error;                       // mean squared; negative if the ray ran out of room
};

struct OutputGradients {
    alignas(64) float boost[CAPACITY];  // 1 over the chance that the sample had of being shaded
    Quad raw[CAPACITY];                 // before the activations: colour, then density
    alignas(64) float size[CAPACITY];
};

// Russian roulette: a faint sample is shaded with a chance in proportion to its weight, and then counts for more.
STAGE void choose_shaded(const Job& job, Random& random, const Samples& samples, Shaded& shaded, OutputGradients& out) {
    int count = 0;
    for (int first = 0; first < samples.count; first += 4) {
        Quad weight = load<Quad>(samples.weight + first), bar = random.uniform4() * job.shading_roulette;
        Quad boost = greater(job.shading_roulette / greater(weight, 1e-12f), 1.f);
        UNROLL for (int i = 0; i < 4; i++)
            shaded.sample[count] = u16(first + i), out.boost[count] = boost[i], count += weight[i] > bar[i];
    }
    shaded.count = count;
}

// The gradient of the loss at one ray's premultiplied colour and alpha.
INLINE Quad ray_gradient(const Job& job, const Targets& targets, int ray, Quad colour, float alpha, RayReport& report) {
    Quad target = targets.colour[ray];
    bool is_alpha_known = targets.is_alpha_known[ray];
    Quad gain = 1, offset = 0, background = is_alpha_known ? Quad(job.background) : target;
    if (job.appearances)
        gain = load3(job.appearances + 6 * report.view), offset = load3(job.appearances + 6 * report.view + 3);
    Quad behind = 1 - alpha < job.min_transmittance ? colour * gain / alpha + offset : background;
    Quad seen = colour * gain + alpha * offset + (1 - alpha) * behind;
    Quad truth = target + (1 - target.w) * background;
    Quad error = seen - truth, slope = 1;
    if (job.linear) {
        Quad lifted = greater(seen, 0.f) + TONE_TOE, scale = 1 / logarithm(Quad(1 + 1 / TONE_TOE));
        error = logarithm(lifted / (greater(truth, 0.f) + TONE_TOE)) * scale, slope = scale / lifted;
    }
    report.error = dot3(error, error) * (1 / 3.f);
    Quad pull = clamp(error, -job.huber_delta, job.huber_delta) * slope, gradient = pull * gain;
    report.gain = pull * colour, report.offset = pull * alpha;
    float alpha_error = is_alpha_known ? clamp(alpha - target.w, -2 * job.huber_delta, 2 * job.huber_delta) : 0;
    gradient.w = dot3(pull, offset - behind) + ALPHA_WEIGHT * alpha_error;
    return gradient;
}

// Composite, take the loss, and carry its gradient back along each ray.
STAGE void composite_backward(const Job& job, const Tracer& tracer, const Targets& targets, OutputGradients& out,
                              RayReport* reports) {
    auto& [group, samples, shaded] = tracer;
    Quad colours[GROUP] = {}, gradients[GROUP];  // a colour's last lane is the weight that was shaded
    float moments[GROUP] = {};
    for (int i = 0; i < shaded.count; i++) {
        int sample = shaded.sample[i], ray = samples.ray[sample];
        float weight = samples.weight[sample] * out.boost[i];
        Quad colour = shaded.colour[i];
        colour.w = 1;
        colours[ray] += weight * colour, moments[ray] += weight * samples.place[sample];
    }
    float counts[GROUP];  // 0 for a ray that did not end
    for (int ray = 0; ray < group.count; ray++) {
        reports[ray] = {.block = targets.block[ray], .view = targets.view[ray]};
        gradients[ray] = ray_gradient(job, targets, ray, colours[ray], 1 - group.transmittance[ray], reports[ray]);
        counts[ray] = 1;
    }
    for (int i = 0; i < group.live_count; i++) counts[group.live[i]] = 0, reports[group.live[i]] = {.error = -1};

    float behind[GROUP] = {}, weight_behind[GROUP] = {}, moment_behind[GROUP] = {};
    for (int i = shaded.count - 1; i >= 0; i--) {
        int sample = shaded.sample[i], ray = samples.ray[sample];
        float weight = samples.weight[sample] * out.boost[i], distance = samples.distance[sample];
        Quad colour = shaded.colour[i];
        float at_weight = dot3(gradients[ray], colour) + gradients[ray].w;
        if (targets.depth[ray] > 0) {
            const Walk& walk = group.walks[ray];
            float surface = job.unbounded ? walk.place_at(targets.depth[ray]) : targets.depth[ray];
            float miss = magnitude((samples.place[sample] - surface) / walk.spacing) - 1;
            at_weight += job.depth_weight * clamp(0.5f * miss, 0.f, 1.f);
        }
        if (job.distortion_weight) {
            float place = samples.place[sample], moment = weight * place;
            float weight_before = colours[ray].w - weight_behind[ray] - weight,
                  moment_before = moments[ray] - moment_behind[ray] - moment;
            at_weight += 2 * job.distortion_weight *
                         (place * (weight_before - weight_behind[ray]) + moment_behind[ray] - moment_before);
            weight_behind[ray] += weight, moment_behind[ray] += moment;
        }
        float damping = job.damping_distance ? lesser(distance / job.damping_distance, 1.f) : 1;
        at_weight += job.nearness_weight * (1 - damping) * (1 - damping);
        float leaving = samples.arriving[sample] - samples.weight[sample];
        Quad raw = gradients[ray] * weight * (job.linear ? colour : colour * (1 - colour));
        raw.w = out.boost[i] * lesser(samples.thickness[sample], 30.f) * (leaving * at_weight - behind[ray]);
        behind[ray] += weight * at_weight;
        raw *= counts[ray] * damping * damping;
        Quad size = magnitude(raw);
        out.raw[i] = raw, out.size[i] = sum3(size) + size.w;
    }
}

}  // namespace kiln
