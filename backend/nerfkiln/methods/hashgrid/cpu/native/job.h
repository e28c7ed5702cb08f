// What Python hands to the kernels. `fused/job.py` reads this struct: keep to one plain field a line.
// Lengths and points are in model space (see rendering/space.py).
#pragma once
#include "simd.h"

namespace kiln {

struct Job {
    // The field
    u16* table;                  // (entries, 4) halves: the encoder waits on memory, not on arithmetic
    const int* levels;           // (LEVELS, 4): resolution, first entry, entries, the hash's mask or 0
    float* weights[5];           // each layer's (inputs, outputs)
    void* network;               // the same, packed for the matrix kernels
    int linear;                  // colours are light, not display values
    float density_scale;

    // Marching
    const u8* occupied;          // (128, 128, 128)
    void* skipping;              // the same, packed for marching
    int unbounded;
    float step_length;
    float near;
    float min_transmittance;                  // a ray ends once its transmittance is below this
    float shading_roulette;                 // lighter samples are shaded by chance in training, and with others in rendering
    const float* regions;        // (region_count, 14): a 3x4 matrix into the region, is a sphere, keeps
    int region_count;

    // Views (see rendering/views.py)
    const float* poses;          // (views, 3, 4)
    const i64* layouts;          // (views, 6)
    const float* lenses;         // (nodes, 4)

    // Rendering and queries
    i64 count;                   // of rays or points
    const float* origins;        // (count, 3). For a query, the points in the grid
    const float* directions;     // (count, 3)
    const float* spans;          // (count, 2) nearest and farthest distance
    const float* positions;      // (count, 2) in the image of view 0; null renders all its pixels
    int z_depth;
    float near_depth;
    float far_depth;
    float clear;                 // the sample after one that weighs less than this is left out
    float run_weight;            // a run of samples that share a colour ends once it weighs this
    float run_reach;             // or lies this many steps behind
    float* colours;              // (count, 4)
    float* depths;               // (count,)
    float* surfaces;             // (count,)
    float* densities;            // (count,)

    // What training draws rays from (see training/pixels.py and training/attention.py)
    const void* pixels;          // (pixels, 4) straight bytes, or premultiplied halves if linear
    const float* true_depths;    // (pixels,) along the ray, 0 where unknown; or null
    const int* supplied_rows;    // (pixels,) or null; see `SuppliedRays` in scene/views.py
    const float* supplied_rays;  // (rows, SUPPLIED_COLUMNS)
    const u8* usable;            // (pixels,) or null
    const int* draw_table;          // (ticket_count,) blocks, each as often as it should be drawn
    int draw_table_size;
    int blocks_across;
    float* block_errors;         // (views, blocks_across, blocks_across)
    float error_beta;
    u8* hit_mask;                     // (128^3 + 32^3,) where rays have met something solid, then smoke
    float solid_density;                 // density

    // The loss (see training/losses.py)
    float huber_delta;
    float background;
    float depth_weight;
    float distortion_weight;
    float damping_distance;      // nearer samples learn less, which keeps floaters away from the cameras
    float nearness_weight;       // and their weight is penalised
    float backward_roulette;              // a sample with less than this share of the mean gradient goes backward by chance
    const float* appearances;    // (views, 2, 3) gain and offset, or null
    float* view_gradients;       // (views, 12) summed: force, torque, gain, offset; or null
    int refine_poses;

    // The optimiser (see training/optimiser.py)
    float* table_variance;       // (entries,)
    float* weight_means[5];
    float* weight_variances[5];
    float table_lr;
    float table_beta;
    float table_clip;
    float table_decay;
    float network_lr;
    float network_decay;

    // The work
    u64 seed;
    int first_step;
    int steps;
    int chunks;                  // in a step
    int chunk_rays;
    int table_parts;             // into which each level is split, so that many threads have work
    void* chunk_results;
    void* workspaces[256];       // one a thread
    float* table_gradients[256]; // one a thread, as large as the largest level, and zero between uses
    void* rest;                  // a function of the system's that sleeps
    int rest_time;

    // Written by the kernels
    i64 padding_before[8];       // keeps the counters off the cache lines that every thread reads
    i64 claimed;
    i64 finished;
    i64 samples;
    i64 shaded_samples;
    i64 backward_samples;
    i64 rays;
    double squared_error;
    i64 sizes[8];                // see `describe`
};

}  // namespace kiln
