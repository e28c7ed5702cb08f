// Pictures, with no buffer of samples. A warp takes a patch of neighbouring rays, a lane each, which advance a sample
// at a time as two tiles. Like the CPU's renderer, it strides through clear space, and finds one colour for a run of
// neighbouring samples. No ray's result depends on the others in its patch.
#pragma once
#include "field.h"
#include "marching.h"
#include "motion.h"

namespace kiln {

static_assert(PATCH_WIDTH * PATCH_HEIGHT == WARP);
constexpr int PATCH_TILES = WARP / TILE;

struct ViewRay {
    Walk walk;     // `next` is the sample to take
    i64 target;    // its place in the outputs, or -1 for a lane with no ray
    float depth_scale;
    bool is_alive;

    Quad colour;   // premultiplied, of the runs that have been closed
    float transmittance, depth, surface;
    float run_weight, run_moment;  // of the open run; the moment is t times weight, summed
    float before_stride;           // the thickness of the sample before the one that was left out; 0 if none was

    INLINE void begin(const Job& job, int patch) {
        target = i64(patch) * WARP + lane();
        depth_scale = transmittance = 1;
        walk.jitter = 0.5f;
        float x = 0, y = 0, near = 0, far = 0;
        if (!job.origins && !job.positions) {
            int width = int(layout_of(job, 0).width), across = (width + PATCH_WIDTH - 1) / PATCH_WIDTH;
            int column = patch % across * PATCH_WIDTH + lane() % PATCH_WIDTH;
            int row = patch / across * PATCH_HEIGHT + lane() / PATCH_WIDTH;
            target = column < width ? i64(row) * width + column : job.count;
            x = column + 0.5f;
            y = row + 0.5f;
        }
        if (target >= job.count) {
            target = -1;
            return;
        }
        if (job.origins) {
            walk.origin = load3(job.origins + 3 * target);
            walk.direction = load3(job.directions + 3 * target);
            if constexpr (MOVING) walk.time = job.times[target];
            near = job.spans[2 * target];
            far = job.spans[2 * target + 1];
        } else {
            if (job.positions) {
                x = job.positions[2 * target];
                y = job.positions[2 * target + 1];
            }
            depth_scale = aim(job, 0, x, y, walk);
            near = fmaxf(job.near, job.near_depth / depth_scale);
            far = job.far_depth / depth_scale;
        }
        walk.begin(job, near, far);
        seek(job);
    }

    // Move to the first sample from `walk.next` on.
    INLINE void seek(const Job& job) {
        while ((is_alive = walk.next < walk.end)) {
            int gap = walk.gap_at(job, walk.next);
            if (!gap) {
                if (survives(job, walk.position_at(walk.sample_at(job, walk.next).distance))) return;
                before_stride = 0;
            }
            walk.next += max(gap, 1);
        }
    }

    // Whether the open run should get its colour before the sample at `t` joins it.
    // A faint run passes its weight on until it is worth a colour. Thin smoke is worth one sooner.
    INLINE bool run_is_over(const Job& job, float t) const {
        float worth = fminf(fmaxf(0.5f * (1 - transmittance), INVISIBLE_ALPHA), job.shading_roulette);
        bool is_left_behind = t * run_weight - run_moment > job.run_reach * walk.spacing * run_weight;
        return run_weight > fmaxf(is_left_behind ? worth : job.run_weight, LIGHTEST_RUN);
    }

    INLINE bool is_visible() const { return 1 - transmittance >= INVISIBLE_ALPHA; }

    // Composite the sample, move to the next, and return the weight that it had.
    INLINE float advance(const Job& job, const Sample& sample, float density) {
        float thickness = density * sample.length, arriving = transmittance;
        // The logarithm of density varies smoothly, so the sample that was left out is its neighbours' geometric mean.
        float left_out = sqrtf(thickness * before_stride), weight = arriving * to_opacity(left_out + thickness);
        run_weight += weight;
        run_moment += weight * sample.t;
        transmittance -= weight;
        depth += weight * sample.distance;
        if (arriving > 0.5f && transmittance <= 0.5f) {
            float remaining = logf(2 * arriving) - left_out;
            float share = remaining / fmaxf(remaining < 0 ? left_out : thickness, 1e-6f);
            float t = sample.t + (share - 0.5f) * walk.spacing;
            surface = walk.distance_at(job, job.unbounded ? clamp(t, -FARTHEST_T, FARTHEST_T) : t);
        }
        walk.next = transmittance < job.min_transmittance ? walk.end : walk.next + 1;
        // Density jumps at the sky, which may be a single sample deep.
        bool is_near_sky = job.unbounded && off_centre(sample.point) > SKY - 2 * walk.spacing;
        bool is_clear = thickness * arriving < job.clear && !is_near_sky;
        bool strides = is_clear && walk.next < walk.end && !walk.gap_at(job, walk.next);
        before_stride = strides ? thickness : 0;
        walk.next += strides;
        seek(job);
        return weight;
    }

    INLINE void write(const Job& job) const {
        if (target < 0) return;
        bool is_opaque = colour.w > 1 - job.min_transmittance;
        ((Quad*)job.colours)[target] = is_opaque ? with_w((1 / colour.w) * colour, 1) : colour;
        job.depths[target] = is_visible() ? depth / (1 - transmittance) * depth_scale : 0;
        job.surfaces[target] = surface * depth_scale;
    }
};

INLINE bool any_in_tile(u32 votes, int tile) { return votes >> TILE * tile & ((1u << TILE) - 1); }

// Give the open runs of the rays that `close` their colours, from their mean geometry, and empty them.
INLINE void close_runs(const Job& job, const SharedField& field, ViewRay& ray, Sums (&runs)[PATCH_TILES], u32 closing) {
    bool closes = closing >> lane() & 1;
    UNROLL for (int tile = 0; tile < PATCH_TILES; tile++) {
        if (!any_in_tile(closing, tile)) continue;
        Sums mean;
        UNROLL for (int half = 0; half < 2; half++) {
            float scale = from_lane(closes ? 1 / ray.run_weight : 0, TILE * tile + row_of_lane(half));
            mean.rows[half] = scale * runs[tile].rows[half];
            if (scale) runs[tile].rows[half] = {};
        }
        Tile harmonics = find_harmonics(ray.walk.direction, TILE * tile);
        Quad raw = raw_colour_of_row(find_raw_colours(field.weights, narrow(mean), harmonics));
        if (closes && lane() / TILE == tile) ray.colour += ray.run_weight * to_colour(job, raw);
    }
    if (closes) ray.run_weight = ray.run_moment = 0;
}

// Adds to the counts of samples and colours.
INLINE void render_patch(const Job& job, const SharedField& field, int patch, u64& samples, u64& colours) {
    ViewRay ray = {};
    ray.begin(job, patch);
    Sums runs[PATCH_TILES] = {};  // each ray's geometry, summed by weight
    while (true) {
        u32 alive = ballot(ray.is_alive);
        // A spent ray's row looks up one fixed point, which costs the cache nothing.
        Sample sample = ray.is_alive ? ray.walk.sample_at(job, ray.walk.next) : Sample{};
        // Its last run waits until all are spent, so that one pass of the colour network serves them all.
        bool ends = !alive && ray.is_visible() && ray.run_weight > LIGHTEST_RUN;
        u32 closing = ballot(ray.is_alive ? ray.run_is_over(job, sample.t) : ends);
        close_runs(job, field, ray, runs, closing);
        samples += __popc(alive);
        colours += __popc(closing);
        if (!alive) break;

        Tile geometries[PATCH_TILES] = {};
        float raw = 0;
        UNROLL for (int tile = 0; tile < PATCH_TILES; tile++) {
            if (!any_in_tile(alive, tile)) continue;
            Sums geometry = find_geometry(field.weights, encode_samples(job, field.levels, sample.point, TILE * tile));
            geometries[tile] = narrow(geometry);
            float of_row = raw_density_of_row(geometry);
            if (lane() / TILE == tile) raw = of_row;
        }
        float weight = ray.is_alive ? ray.advance(job, sample, to_density(job, raw, sample.point)) : 0;
        UNROLL for (int tile = 0; tile < PATCH_TILES; tile++)
            UNROLL for (int half = 0; half < 2; half++)
                runs[tile].rows[half] +=
                    from_lane(weight, TILE * tile + row_of_lane(half)) * widen(row_of(geometries[tile], half));
    }
    ray.write(job);
}

// Densities at a tile of points of the grid's cube, and colours too if there are directions.
INLINE void query_tile(const Job& job, const SharedField& field, i64 first) {
    bool is_real = lane() < TILE && first + lane() < job.count;
    i64 index = is_real ? first + lane() : first;
    Quad point = with_w(load3(job.origins + 3 * index), MOVING ? job.times[index] : 0);
    Sums geometry = find_geometry(field.weights, encode_samples(job, field.levels, point, 0));
    float density = to_density(job, raw_density_of_row(geometry), point);
    if (is_real) job.densities[index] = density;
    if (!job.directions) return;
    Tile harmonics = find_harmonics(load3(job.directions + 3 * index), 0);
    Quad colour = to_colour(job, raw_colour_of_row(find_raw_colours(field.weights, narrow(geometry), harmonics)));
    if (is_real) ((Quad*)job.colours)[index] = colour;
}

}  // namespace kiln
