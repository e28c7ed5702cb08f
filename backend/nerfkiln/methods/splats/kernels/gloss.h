// What a splat reflects of the surroundings, and how it learns that. gloss.py has the same in torch.
#pragma once
#include "vectors.h"

namespace kiln {

// The light of one map in one direction, and its slopes for each texel.
struct MapSample {
    Vec light, across, down;
};

// `first` counts floats, to the first of four texels. The others are the place between those.
INLINE MapSample look_up(const float* maps, Real first, Real across, Real down) {
    auto texel = [&](int offset) {
        const float* red = maps + 3 * offset;
        return Vec{gathered(red, first), gathered(red + 1, first), gathered(red + 2, first)};
    };
    Vec upper = texel(0), lower = texel(MAP_SIZE);
    Vec upper_slope = texel(1) - upper, lower_slope = texel(MAP_SIZE + 1) - lower;
    Vec slope = lower - upper + across * (lower_slope - upper_slope);
    return {upper + across * upper_slope + down * slope, upper_slope + down * (lower_slope - upper_slope), slope};
}

struct Reflection {
    Vec normal, direction;
    Real shrink;  // from the direction's x and y to its place on a map
    MapSample seen;
    Vec softening;  // the light's slope by the blur
    Vec shares;
    Vec factors;  // of the splat's light
};

constexpr float TEXELS_A_UNIT = (MAP_SIZE - 1) / 2.f;

// Whatever the splat holds, even NaN, the texels lie within the maps.
INLINE Reflection find_reflection(const Splats& splats, Columns splat, Vec way) {
    Reflection r;
    r.normal = vec(splat, splats.gloss + NORMAL);
    Real cosine = dot(way, r.normal);
    r.direction = way - (2 * cosine) * r.normal;
    r.shrink = 1 / root(1 + magnitude(r.direction.z));
    Real x = (r.direction.x * r.shrink + 1) * TEXELS_A_UNIT, y = (r.direction.y * r.shrink + 1) * TEXELS_A_UNIT;
    Real blur = greater(splat[splats.gloss + BLUR] - GRAZING_SHARPENING * (1 - magnitude(cosine)), 0.f);
    Real level = rounded_down(clamp(blur, 0.f, BLURS - 2.f));
    Real column = rounded_down(clamp(x, 0.f, MAP_SIZE - 2.f)), row = rounded_down(clamp(y, 0.f, MAP_SIZE - 2.f));
    Real first = 3 * (((2 * level + where(r.direction.z < 0, 1, 0)) * MAP_SIZE + row) * MAP_SIZE + column);
    MapSample sharper = look_up(splats.surroundings, first, x - column, y - row);
    MapSample softer = look_up(splats.surroundings + 2 * 3 * MAP_SIZE * MAP_SIZE, first, x - column, y - row);
    auto between = [&](Vec a, Vec b) { return a + (blur - level) * (b - a); };
    r.seen = {between(sharper.light, softer.light), between(sharper.across, softer.across),
              between(sharper.down, softer.down)};
    r.softening = softer.light - sharper.light;
    Vec logits = vec(splat, splats.gloss + SHARE), ones = {Real(1), Real(1), Real(1)};
    r.shares = {sigmoid(logits.x), sigmoid(logits.y), sigmoid(logits.z)};
    r.factors = ones + r.shares * (r.seen.light - ones);
    return r;
}

// Adam's step for COUNT values that share one variance and have no momentum.
template <int COUNT> INLINE void find_steps(Mask is_seen, Real& variance, Real (&steps)[COUNT]) {
    Real mean_square = 0;
    UNROLL for (Real step : steps) mean_square += step * step * (1.f / COUNT);
    variance += where(is_seen, (1 - VARIANCE_BETA) * (mean_square - variance), 0);
    UNROLL for (Real& step : steps) step = clamp(step / root(variance + LEAST_VARIANCE), -LONGEST_STEP, LONGEST_STEP);
}

// `by_factors` is the loss's gradient by the reflection's.
INLINE void update_gloss(const Splats& splats, const Lesson& lesson, const Reflection& r, Vec way, Vec by_factors,
                         Mask is_seen, Columns splat) {
    Vec by_light = by_factors * r.shares, ones = {Real(1), Real(1), Real(1)};
    Vec by_logits = by_light * (r.seen.light - ones) * (ones - r.shares);
    Real stretch = TEXELS_A_UNIT * r.shrink;
    Real by_x = stretch * dot(by_light, r.seen.across), by_y = stretch * dot(by_light, r.seen.down);
    Real by_height = -0.5f * r.shrink * r.shrink * (by_x * r.direction.x + by_y * r.direction.y);
    Vec by_direction = {by_x, by_y, where(r.direction.z < 0, -by_height, by_height)};
    Vec by_normal = Real(-2) * (dot(way, r.normal) * by_direction + dot(by_direction, r.normal) * way);
    by_normal = by_normal - dot(by_normal, r.normal) * r.normal;

    Columns gloss = {&splat[splats.gloss]};
    Real turns[] = {by_normal.x, by_normal.y, by_normal.z}, blurs[] = {dot(by_light, r.softening)};
    Real logits[] = {by_logits.x, by_logits.y, by_logits.z};
    find_steps(is_seen, gloss[GLOSS_VARIANCE], turns);
    find_steps(is_seen, gloss[GLOSS_VARIANCE + 1], blurs);
    find_steps(is_seen, gloss[GLOSS_VARIANCE + 2], logits);
    Vec normal = unit(r.normal - Real(lesson.normal_lr) * Vec{turns[0], turns[1], turns[2]});
    gloss[BLUR] = clamp(gloss[BLUR] - lesson.blur_lr * blurs[0], 0.f, BLURS - 1.f);
    UNROLL for (int i = 0; i < 3; i++) {
        gloss[NORMAL + i] = normal[i];
        gloss[SHARE + i] = clamp(gloss[SHARE + i] - lesson.share_lr * logits[i], -LARGEST_LOGIT, LARGEST_LOGIT);
    }
}

}  // namespace kiln
