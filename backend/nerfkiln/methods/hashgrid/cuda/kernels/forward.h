// The forward pass of training. A warp takes one ray at a time: its lanes march together, and evaluate the density at
// sixteen samples at once, until the ray is spent. Colours are then found for the samples that weigh enough.
// Values that belong to the ray are the same in every lane.
#pragma once
#include "marching.h"
#include "motion.h"
#include "step.h"

namespace kiln {

// Which of a ray's random numbers serves what. Each roulette takes every second one from its first on.
enum Draw { DRAW_BLOCK, DRAW_X, DRAW_Y, DRAW_JITTER, DRAW_SHADED, DRAW_KEPT };

struct TrainingRay {
    Random random;
    Walk walk;
    Quad target;          // premultiplied
    bool is_alpha_known;  // if not, the target colour also stands for whatever lies behind the field
    float true_depth;     // 0 where unknown
    int block, view;
};

INLINE Quad read_pixel(const Job& job, i64 pixel) {
    if (job.linear) return widen(((const Halves*)job.pixels)[pixel]);
    u32 bytes = ((const u32*)job.pixels)[pixel];
    Quad straight = (1 / 255.f) * Quad{float(bytes & 255), float(bytes >> 8 & 255), float(bytes >> 16 & 255), 255};
    return float(bytes >> 24) * (1 / 255.f) * straight;
}

// Draw the step's ray of this number, and return whether its pixel is usable.
INLINE bool draw_ray(const Job& job, int number, TrainingRay& ray) {
    Random random = ray.random = {Random{job.seed ^ (u64(job.step_number) << 32 | u32(number))}.bits(0)};
    u32 across = job.blocks_across, block = job.draw_table[random.below(DRAW_BLOCK, job.draw_table_size)];
    ray.block = block;
    ray.view = block / across / across;
    const Layout& layout = layout_of(job, ray.view);
    u32 width = u32(layout.width), height = u32(layout.height);
    u32 x = (block % across * width + random.below(DRAW_X, width)) / across;
    u32 y = (block / across % across * height + random.below(DRAW_Y, height)) / across;
    i64 pixel = layout.first_pixel + i64(y) * width + x;
    ray.target = read_pixel(job, pixel);
    ray.is_alpha_known = true;
    ray.true_depth = job.true_depths ? job.true_depths[pixel] : 0;
    bool is_usable = !job.usable || job.usable[pixel];
    int supplied_row = job.supplied_rows ? job.supplied_rows[pixel] : -1;
    aim(job, ray.view, x + 0.5f, y + 0.5f, ray.walk);
    float far = FAR;
    if (supplied_row >= 0) {
        const Quad* supplied = (const Quad*)job.supplied_rays + SUPPLIED_COLUMNS / 4 * i64(supplied_row);
        ray.walk.origin = with_w(supplied[0], 0);
        far = supplied[0].w;
        ray.walk.direction = with_w(supplied[1], 0);
        ray.is_alpha_known = supplied[1].w != 0;
        ray.target = supplied[2];
        ray.true_depth = 0;
    }
    ray.walk.jitter = random.uniform(DRAW_JITTER);
    ray.walk.begin(job, job.near, far);
    return is_usable;
}

// The occupied lattice points that a warp has found and not yet evaluated, in a ring in shared memory.
struct MarchQueue {
    static constexpr int RING = 2 * WARP;  // holds almost a tile and a whole ballot
    int* ring;
    int taken, found;

    // Take up to a tile of them. Returns how many. Lanes r and 16 + r get the r-th, or else the last.
    INLINE int take(const Job& job, Walk& walk, int& index) {
        while (found - taken < TILE && walk.next < walk.end) {
            int own = walk.next + lane(), gap = own < walk.end ? walk.gap_at(job, own) : 1;
            u32 occupied = ballot(gap == 0);
            if (gap == 0) ring[(found + count_before(occupied, lane())) % RING] = own;
            found += __popc(occupied);
            walk.next = from_lane(own + max(gap, 1), WARP - 1);
        }
        int count = min(found - taken, TILE);
        __syncwarp();
        if (count) index = ring[(taken + min(lane() % TILE, count - 1)) % RING];
        __syncwarp();
        taken += count;
        return count;
    }
};

// Thin samples that may turn out to be smoke, once the whole ray is known. Each word has the number of a block of the
// grid in its low bits, below as much of the sample's weight as fits.
struct ThinSamples {
    static constexpr u32 BLOCK_BITS = COARSE * COARSE * COARSE - 1;
    static_assert((COARSE & (COARSE - 1)) == 0 && BLOCK_BITS < 1 << 16);
    u32* words;
    int count;
    float heaviest;  // of all the ray's samples

    INLINE void add(float weight, bool is_thin, Quad point) {
        heaviest = fmaxf(heaviest, greatest(weight));
        bool is_listed = is_thin && weight > SMOKE_MARKED_SHARE * heaviest;
        u32 votes = ballot(is_listed);
        int slot = count + count_before(votes, lane());
        if (is_listed && slot < MOST_THIN_SAMPLES)
            words[slot] = (__float_as_uint(weight) & ~BLOCK_BITS) | cell_number(point, COARSE);
        count = min(count + __popc(votes), MOST_THIN_SAMPLES);
    }

    // A see-through ray whose weight is spread thin has met smoke.
    INLINE void mark(const Job& job, float alpha, float time) const {
        if (heaviest >= SMOKE_HEAVIEST_SHARE * alpha) return;
        for (int i = lane(); i < count; i += WARP)
            if (__uint_as_float(words[i]) > SMOKE_MARKED_SHARE * heaviest)
                job.hit_mask[first_block(job, time) + (words[i] & BLOCK_BITS)] = 1;
    }
};

struct TracedRay {
    ShadedSample* shaded;  // near to far
    int shaded_count;
    int samples;           // that light reached
    float transmittance;
};

// Whether `revival_loss` bears on its samples. Each of them is then shaded.
INLINE bool is_revived(const Job& job, const TrainingRay& ray) {
    return job.revival_weight && ray.target.w > REVIVED_ALPHA;
}

// Follow the ray until it ends, and mark the cells that it meets.
// Russian roulette: a faint sample is shaded with a chance in proportion to its weight, and then counts for more.
INLINE TracedRay trace(const Job& job, const SharedField& field, int* ring, TrainingRay& ray) {
    TracedRay traced = {(ShadedSample*)job.shaded + i64(warp_in_grid()) * job.shaded_capacity, 0, 0, 1};
    MarchQueue queue = {ring, 0, 0};
    ThinSamples thin_samples = {(u32*)job.thin_samples + i64(warp_in_grid()) * MOST_THIN_SAMPLES, 0, 0};
    bool may_be_smoke = ray.target.w > SMOKE_ALPHA_MARGIN && ray.target.w < 1 - SMOKE_ALPHA_MARGIN;
    while (traced.transmittance >= job.min_transmittance) {
        int index = 0, count = queue.take(job, ray.walk, index);
        if (!count) break;
        Sample sample = ray.walk.sample_at(job, index);
        Features features = encode_samples(job, field.levels, sample.point, 0);
        float density = to_density(job, raw_density_of_row(find_geometry(field.weights, features)), sample.point);
        float thickness = fminf(density * sample.length, THICKEST);
        float arriving = traced.transmittance * expf(-sum_before<TILE>(thickness));
        bool is_reached = lane() < count && (arriving >= job.min_transmittance || lane() == 0);
        float weight = is_reached ? arriving * to_opacity(thickness) : 0;
        int reached = __popc(ballot(is_reached));
        traced.transmittance = from_lane(arriving - weight, reached - 1);

        if (weight > 0 && density >= job.solid_density) {
            int first = MOVING ? first_block(job, ray.walk.time) : 0;
            job.hit_mask[first + cell_number(sample.point, MOVING ? COARSE : GRID)] = 1;
        }
        if (may_be_smoke) thin_samples.add(weight, density < job.solid_density, sample.point);

        float roulette = is_revived(job, ray) ? 0 : job.shading_roulette;
        float luck = ray.random.uniform(DRAW_SHADED + 2 * (traced.samples + lane()));
        u32 chosen = ballot(weight > luck * roulette);
        auto slot_of = [&](int row) {
            int slot = traced.shaded_count + count_before(chosen, row);
            return chosen >> row & 1 && slot < job.shaded_capacity ? traced.shaded + slot : nullptr;
        };
        UNROLL for (int half = 0; half < 2; half++)
            if (ShadedSample* slot = slot_of(row_of_lane(half)))
                UNROLL for (int i = 0; i < FEATURE_TILES; i++)
                    slot->features[level_of_lane(i)] = row_of(features.tiles[i], half);
        if (ShadedSample* slot = slot_of(lane())) {
            float boost = fmaxf(roulette / weight, 1);
            slot->t = sample.t;
            slot->distance = sample.distance;
            slot->weight = boost * weight;
            slot->thickness = boost * thickness;
            slot->leaving = arriving - weight;
        }
        traced.shaded_count = min(traced.shaded_count + __popc(chosen), job.shaded_capacity);
        traced.samples += reached;
        if (reached < count) break;
    }
    __syncwarp();  // lanes now read what others wrote
    thin_samples.mark(job, 1 - traced.transmittance, ray.walk.time);
    return traced;
}

struct Composite {
    Quad colour;   // premultiplied; w is the weight that was shaded
    float moment;  // t times weight, summed
};

// Colour the chosen samples, and add them up.
INLINE Composite shade(const Job& job, const SharedField& field, const TrainingRay& ray, const TracedRay& traced) {
    Halves harmonics = harmonics_of_lane(ray.walk.direction);
    Quad sum = {};
    float moment = 0;
    for (int first = 0; first < traced.shaded_count; first += TILE) {
        auto features_of = [&](int half) {
            return traced.shaded[min(first + row_of_lane(half), traced.shaded_count - 1)].features;
        };
        Tile geometry = narrow(find_geometry(field.weights, load_features(features_of(0), features_of(1))));
        Sums raw = find_raw_colours(field.weights, geometry, join(harmonics, harmonics));
        Quad colour = to_colour(job, raw_colour_of_row(raw));
        if (lane() < min(traced.shaded_count - first, TILE)) {
            ShadedSample& sample = traced.shaded[first + lane()];
            sample.colour = colour;
            sum += sample.weight * colour;
            moment += sample.weight * sample.t;
        }
    }
    __syncwarp();  // and the colours too
    return {{total(sum.x), total(sum.y), total(sum.z), total(sum.w)}, total(moment)};
}

}  // namespace kiln
