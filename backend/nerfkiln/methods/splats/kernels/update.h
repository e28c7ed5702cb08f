// From what the pixels told a splat to its gradient, and on to its new values. No gradient is ever stored.
#pragma once
#include "blending.h"

namespace kiln {

// By the splat's position, logarithmic scales, logit of opacity, and turns about its own axes: in its columns' order.
// How the lens's stretch and the direction of view change with the position is left out: a splat is small.
INLINE void find_gradients(const Splats& splats, const Projection& p, const Real (&sums)[SUMS],
                           Real (&gradients)[SHAPE_VALUES]) {
    // The logarithm of alpha is that of the opacity, less (X^2 + Y^2) / LOG2_E.
    constexpr float STEEPNESS = 2 / LOG2_E;
    Real by_u = STEEPNESS * p.across * sums[S_X];
    Real by_v = STEEPNESS * (p.shear * sums[S_X] + p.down * sums[S_Y]);
    Vec by_position = by_u * p.image.du + by_v * p.image.dv;

    // Then by `in_u` and `in_v`, whose products are the covariance.
    Vec in_u = p.axes_u * p.scales, in_v = p.axes_v * p.scales;
    Vec in_x = p.across * in_u + p.shear * in_v, in_y = p.down * in_v;
    Real dimming = splats.is_antialiased ? sums[S] : Real(0);
    Real xx = STEEPNESS * (STEEPNESS * sums[S_XX] - dimming), yy = STEEPNESS * (STEEPNESS * sums[S_YY] - dimming);
    Real xy = STEEPNESS * STEEPNESS * sums[S_XY];
    Vec by_x = xx * in_x + xy * in_y, by_y = xy * in_x + yy * in_y;
    Vec by_normal = (dimming / (dot(p.normal, p.normal) + TINY)) * p.normal;
    Vec by_axes_u = (p.across * by_x + cross(in_v, by_normal)) * p.scales;
    Vec by_axes_v = (p.shear * by_x + p.down * by_y + cross(by_normal, in_u)) * p.scales;

    Vec by_scale = by_axes_u * p.axes_u + by_axes_v * p.axes_v;
    Vec by_turn = cross(by_axes_u, p.axes_u) + cross(by_axes_v, p.axes_v);
    UNROLL for (int axis = 0; axis < 3; axis++) {
        gradients[POSITION + axis] = by_position[axis];
        gradients[SCALE + axis] = by_scale[axis];
        gradients[ROTATION + axis] = by_turn[axis];
    }
    gradients[OPACITY] = sums[S] * (1 - p.own_opacity);
}

INLINE void update_shape(const Splats& splats, const Lesson& lesson, const Lens& lens, const Real (&sums)[SUMS],
                         Mask is_seen, Columns splat, Columns history) {
    Projection p = project(splats, lens, splat);
    Real steps[SHAPE_VALUES];
    find_gradients(splats, p, sums, steps);
    Real news = where(is_seen, 1, 0);
    UNROLL for (int value = 0; value < SHAPE_VALUES; value++) {
        Real gradient = where(is_seen, steps[value], 0);
        Real &mean = history[MEAN + value], &variance = history[VARIANCE + value];
        mean += news * (1 - MEAN_BETA) * (gradient - mean);
        variance += news * (1 - VARIANCE_BETA) * (gradient * gradient - variance);
        steps[value] = news * mean / root(variance + LEAST_VARIANCE);
    }
    Real stride = where(is_seen, lesson.position_lr * p.image.pixel_width * root(root(p.spread)), 0);
    UNROLL for (int axis = 0; axis < 3; axis++) {
        splat[POSITION + axis] -= stride * steps[POSITION + axis];
        Real pixels = p.scales[axis] / p.image.pixel_width;
        Real pull = where(is_seen, lesser(lesson.shrinking * pixels * pixels, lesson.most_shrinking), 0);
        Real scale = splat[SCALE + axis] - lesson.scale_lr * (steps[SCALE + axis] + pull);
        splat[SCALE + axis] = clamp(scale, lesson.least_scale, LARGEST_SCALE);
    }
    Real logit = splat[OPACITY] - lesson.opacity_lr * (steps[OPACITY] + lesson.fading * news);
    splat[OPACITY] = clamp(logit, -LARGEST_LOGIT, LARGEST_LOGIT);

    Vec turn = Real(-0.5f * lesson.rotation_lr) * Vec{steps[ROTATION], steps[ROTATION + 1], steps[ROTATION + 2]};
    Vec axis = vec(splat, ROTATION + 1);
    Real w = splat[ROTATION] - dot(axis, turn);
    axis = axis + splat[ROTATION] * turn + cross(axis, turn);
    Real shrink = 1 / root(w * w + dot(axis, axis));
    splat[ROTATION] = shrink * w;
    UNROLL for (int part = 0; part < 3; part++) splat[ROTATION + 1 + part] = shrink * axis[part];
}

// The gradients of all 48 harmonics are multiples of three numbers, so they share one variance and have no momentum.
// Adam's two moments for each would more than double the memory that a step must read and write.
INLINE void update_colour(const Splats& splats, const Lesson& lesson, const Lens& lens, const Real (&sums)[SUMS],
                          Mask is_seen, Columns splat, Columns history) {
    Real basis[MOST_TERMS], values[3], steps[3], by_factors[3] = {};
    Vec way = way_to(lens, vec(splat, POSITION));
    find_harmonics(way, basis);
    find_values(splats, splat, basis, values);
    Reflection reflection;
    reflection.factors = {Real(1), Real(1), Real(1)};
    if (splats.surroundings) reflection = find_reflection(splats, splat, way);
    UNROLL for (int channel = 0; channel < 3; channel++) {
        Real gradient = sums[S_COLOUR + channel];
        if (splats.is_linear) {
            Light light = light_of(greater(values[channel], 0.f));
            gradient += 2 * light.amount * reflection.factors[channel] * sums[S_GRAIN];
            by_factors[channel] = gradient * light.amount;
            gradient *= reflection.factors[channel] * light.slope;
        }
        // A value below zero shows as black. It may come back, but not sink further.
        steps[channel] = where(values[channel] < 0, lesser(gradient, 0.f), gradient);
    }
    if (splats.surroundings)
        update_gloss(splats, lesson, reflection, way, {by_factors[0], by_factors[1], by_factors[2]}, is_seen, splat);
    find_steps(is_seen, history[COLOUR_VARIANCE], steps);
    UNROLL for (int channel = 0; channel < 3; channel++)
        splat[COLOUR + channel] -= lesson.colour_lr * basis[0] * steps[channel];
    UNROLL for (int term = 1; term < MOST_TERMS; term++) {
        if (term >= splats.terms) continue;
        UNROLL for (int channel = 0; channel < 3; channel++) {
            Real& harmonic = splat[COLOUR + 3 * term + channel];
            harmonic -= lesson.harmonic_lr * basis[term] * steps[channel];
            harmonic = clamp(harmonic, -LARGEST_HARMONIC, LARGEST_HARMONIC);
        }
    }
}

// A splat that no pixel saw stays as it is, and so do its moments.
INLINE void update(const Splats& splats, const Lesson& lesson, const Lens& lens, const Real (&sums)[SUMS], Mask is_seen,
                   Columns splat, Columns history) {
    update_colour(splats, lesson, lens, sums, is_seen, splat, history);
    update_shape(splats, lesson, lens, sums, is_seen, splat, history);
    history[EFFECT] += sums[S_EFFECT];
    history[BLAME] += sums[S_BLAME];
}

}  // namespace kiln
