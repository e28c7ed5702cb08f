// What the three kernels of a training step pass on to each other, so that the host need not ask.
#pragma once
#include "field.h"

namespace kiln {

// A sample of the ray that a warp is marching, chosen to have a colour. Its boost is 1 over the chance that it had.
struct alignas(16) ShadedSample {
    Halves features[LEVELS];
    Quad colour;
    float t, distance;
    float weight, thickness;  // both boosted
    float leaving;            // the transmittance behind it
};

// A sample chosen to go backward.
struct alignas(16) KeptSample {
    Halves features[LEVELS];
    Quad gradient;   // before the activations: colour, then density
    Quad position;   // in model space
    float direction[3];
    int view;
};

// A step's counts. Those that warps wait for have a cache line each.
struct Tally {
    int claimed_rays;  // beyond each warp's first
    int first_gap[31];
    int kept;          // may pass the capacity
    int second_gap[31];
    float sums[SUMS];
    u32 largest_size;  // of a kept gradient: the bits of a positive float, which compare as it does
};

static_assert(sizeof(ShadedSample) == SAMPLE_BYTES && sizeof(KeptSample) == SAMPLE_BYTES);
static_assert(sizeof(Tally) == TALLY_BYTES);

INLINE Tally& tally_of(const Job& job) { return *(Tally*)job.tally; }
INLINE int kept_count(const Job& job) { return min(tally_of(job).kept, job.kept_capacity); }

// As many rays as should give the batch its samples.
INLINE int rays_in_step(const Job& job) {
    return max(int(job.batch / fmaxf(job.running_means[0], FEWEST_SAMPLES_PER_RAY)), FEWEST_RAYS);
}

// Learn from the step's counts how to size the next, and clear them. One thread does this.
INLINE void close_tally(const Job& job) {
    Tally& tally = tally_of(job);
    float* sums = tally.sums;
    sums[KEPT] = kept_count(job);
    sums[DROPPED] = tally.kept - kept_count(job);
    job.running_means[0] = mix(sums[SAMPLES] / rays_in_step(job), job.running_means[0], SAMPLES_PER_RAY_BETA);
    // A step that blew up must not leave a bar that no later gradient can reach.
    float mean_size = sums[GRADIENT_SIZE] / fmaxf(sums[SHADED], 1);
    job.running_means[1] = mean_size < 1e30f ? mean_size : 0;
    UNROLL for (int i = 0; i < SUMS; i++) job.totals[i] += sums[i];
    tally = {};
}

}  // namespace kiln
