// From a traced ray to the gradients at its samples' outputs, and the choice of those that go backward.
#pragma once
#include "forward.h"

namespace kiln {

// A block's share of the Tally, gathered in shared memory so that few atomics meet at the global one.
struct BlockTally {
    float sums[SUMS];
    u32 largest_size;
};

// The gradient of the loss at the ray's premultiplied colour and alpha. Its error goes to the error map.
INLINE Quad ray_gradient(const Job& job, const TrainingRay& ray, Quad colour, float alpha, BlockTally& tally) {
    Quad gain = all(1), offset = all(0), background = ray.is_alpha_known ? all(job.background) : ray.target;
    if (job.appearances) {
        gain = load3(job.appearances + 6 * ray.view);
        offset = load3(job.appearances + 6 * ray.view + 3);
    }
    // A ray that was stopped has its own colour behind it, as it does in a render.
    Quad behind = 1 - alpha < job.min_transmittance ? (1 / alpha) * colour * gain + offset : background;
    Quad seen = colour * gain + alpha * offset + (1 - alpha) * behind;
    Quad truth = ray.target + (1 - ray.target.w) * background;
    Quad error = seen - truth, upstream = clamp(error, -job.huber_delta, job.huber_delta);
    if (job.linear) {  // `light_loss`
        auto lift = [](float light) { return fmaxf(light, 0) + TONE_TOE; };
        Quad slope = all(1) / each(seen, lift);
        upstream = TONE_SCALE * clamp(TONE_SCALE * error * slope, -job.huber_delta, job.huber_delta) * slope;
        error = -TONE_SCALE * each(each(truth, lift) * slope, [](float ratio) { return logf(ratio); });
    }
    if (lane() == 0) {
        float squared_error = dot3(error, error) / COLOUR_OUTPUTS;
        atomicAdd(&tally.sums[SQUARED_ERROR], squared_error);
        // Two rays in one block may race here. One's error is then lost, which a running mean can bear.
        job.block_errors[ray.block] = mix(squared_error, job.block_errors[ray.block], job.error_beta);
        if (job.appearances) {
            atomic_add3(job.view_gradients + 12 * ray.view + 6, upstream * colour);
            atomic_add3(job.view_gradients + 12 * ray.view + 9, alpha * upstream);
        }
    }
    float alpha_error = ray.is_alpha_known ? clamp(alpha - ray.target.w, -2 * job.huber_delta, 2 * job.huber_delta) : 0;
    return with_w(upstream * gain, dot3(upstream, offset - behind) + ALPHA_WEIGHT * alpha_error);
}

// A sum along the ray from its far end, a warp of samples at a time.
struct SumBehind {
    float carried;

    // Of the samples behind this lane's.
    INLINE float add(float value) {
        float behind = carried + sum_before(value);
        carried = from_lane(behind + value, WARP - 1);
        return behind;
    }
};

// Russian roulette again: most of the gradient is in few samples. One whose gradient is below the bar goes backward
// with a chance in proportion, and is raised to the bar. That also keeps all within the range of half precision.
// The bar comes from the step before, so that no ray waits for the others.
INLINE void keep_by_chance(const Job& job, const TrainingRay& ray, const ShadedSample& sample, Quad gradient,
                           float luck, BlockTally& tally) {
    Quad sizes = magnitude(gradient);
    float size = dot4(sizes, {1, 1, 1, 1}), bar = job.backward_roulette * job.running_means[1];
    bool is_kept = size > luck * bar + NEGLIGIBLE_GRADIENT;
    u32 votes = ballot(is_kept);
    float sum = total(size), largest = greatest(is_kept ? fmaxf(size, bar) : 0);
    if (lane() == 0) {
        atomicAdd(&tally.sums[GRADIENT_SIZE], sum);
        atomicMax(&tally.largest_size, __float_as_uint(largest));
    }
    if (!votes) return;
    int slot = reserve(&tally_of(job).kept, __popc(votes)) + count_before(votes, lane());
    if (!is_kept || slot >= job.kept_capacity) return;
    KeptSample kept;
    UNROLL for (int level = 0; level < LEVELS; level++) kept.features[level] = sample.features[level];
    kept.gradient = fmaxf(bar / size, 1) * gradient;
    kept.position = ray.walk.position_at(sample.distance);
    kept.direction[0] = ray.walk.direction.x;
    kept.direction[1] = ray.walk.direction.y;
    kept.direction[2] = ray.walk.direction.z;
    kept.view = ray.view;
    ((KeptSample*)job.kept)[slot] = kept;
}

// Carry the ray's gradient to its shaded samples. Lane 0 takes the farthest.
INLINE void composite_backward(const Job& job, const TrainingRay& ray, const TracedRay& traced, Composite whole,
                               Quad at_ray, BlockTally& tally) {
    SumBehind pulls = {}, weights = {}, moments = {};
    for (int last = traced.shaded_count - 1; last >= 0; last -= WARP) {
        int slot = last - lane();
        const ShadedSample& sample = traced.shaded[max(slot, 0)];
        Quad colour = sample.colour;
        float weight = slot >= 0 ? sample.weight : 0, t = sample.t;
        float at_weight = dot4(at_ray, colour);
        if (ray.true_depth > 0) {
            float miss = fabsf((t - ray.walk.t_at(job, ray.true_depth)) / ray.walk.spacing - 0.5f) - 0.5f;
            at_weight += job.depth_weight * clamp(0.5f * miss, 0, 1);
        }
        if (job.distortion_weight) {
            float weight_behind = weights.add(weight), moment_behind = moments.add(weight * t);
            float weight_before = whole.colour.w - weight_behind - weight;
            float moment_before = whole.moment - moment_behind - weight * t;
            float spread = t * (weight_before - weight_behind) + moment_behind - moment_before;
            at_weight += 2 * job.distortion_weight * spread;
        }
        float damping = job.damping_distance ? fminf(sample.distance / job.damping_distance, 1) : 1;
        at_weight += job.nearness_weight * (1 - damping) * (1 - damping);
        float behind = pulls.add(weight * at_weight);
        Quad gradient = weight * at_ray * (job.linear ? colour : colour * (all(1) - colour));
        gradient.w = sample.thickness * (sample.leaving * at_weight - behind);
        if (is_revived(job, ray)) gradient.w -= job.revival_weight * fmaxf(1 - sample.thickness / REVIVED_THICKNESS, 0);
        gradient = (slot >= 0 ? damping * damping : 0) * gradient;
        keep_by_chance(job, ray, sample, gradient, ray.random.uniform(DRAW_KEPT + 2 * slot), tally);
    }
    __syncwarp();  // the next ray will write over these samples
}

// Everything from drawing a ray to its samples' gradients.
INLINE void learn_from_ray(const Job& job, const SharedField& field, int* ring, int number, BlockTally& tally) {
    TrainingRay ray;
    if (!draw_ray(job, number, ray)) return;
    TracedRay traced = trace(job, field, ring, ray);
    Composite whole = shade(job, field, ray, traced);
    // The roulette's weights sum to the ray's alpha only on average. Scaling them to it removes most of the noise.
    // Light has no upper bound, so there the noise must stay: it deters faint, bright samples that chance hides.
    float alpha = 1 - traced.transmittance;
    float scale = job.linear ? 1 : alpha / fmaxf(whole.colour.w, LIGHTEST_RUN);
    Quad at_ray = ray_gradient(job, ray, scale * whole.colour, alpha, tally);
    composite_backward(job, ray, traced, whole, at_ray, tally);
    if (lane() == 0) {
        atomicAdd(&tally.sums[RAYS], 1.f);
        atomicAdd(&tally.sums[SAMPLES], float(traced.samples));
        atomicAdd(&tally.sums[SHADED], float(traced.shaded_count));
    }
}

}  // namespace kiln
