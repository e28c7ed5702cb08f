// From a splat to its footprint on the picture. twin.py has the same in torch.
// The headers of this folder are compiled for the CPU, where a `Real` holds a group of splats or a block of pixels, and
// for a card, where it holds one. Each has its own real.h.
#pragma once
#include "gloss.h"

namespace kiln {

constexpr float UNIT = 0.84932180f;  // sqrt(LOG2_E / 2): a standard deviation, in the units of X and Y below

// At (dx, dy) pixels from its centre, a splat's alpha is 2^(level - X^2 - Y^2), where X = across dx + shear dy and
// Y = down dy. The middle of pixel (0, 0) is the origin.
template <class T> struct FootprintOf {
    T u, v, across, shear, down, level;
    T colour[3];
    T depth, depth_slope[2];  // along a ray, the splat is densest at depth + slope . (X, Y)
};
using Footprint = FootprintOf<float>;
static_assert(sizeof(Footprint) == FOOTPRINT_FLOATS * sizeof(float));

// Where a point falls, and how that changes as the point moves.
struct Image {
    Real u, v, depth;
    Vec du, dv;
    Real pixel_width;  // there, in sides
};

INLINE Image image_of(const Lens& lens, Vec point) {
    const float *right = lens.to_camera, *below = right + 4, *ahead = right + 8;
    Real depth = affine(ahead, point), shrink = lens.is_orthographic ? Real(1) : 1 / depth;
    Real x = affine(right, point) * shrink, y = affine(below, point) * shrink;
    // Far off the axis, the lens is taken to go on as it does at its widest slope.
    Real share = lens.is_orthographic ? Real(0) : lesser(lens.widest_slope / root(x * x + y * y + TINY), 1.f);
    Real near_x = share * x, near_y = share * y;
    Vec dx = shrink * (vec(right) - near_x * vec(ahead)), dy = shrink * (vec(below) - near_y * vec(ahead));
    if (lens.is_distorted) {
        const float *k = lens.radial, p1 = lens.tangential[0], p2 = lens.tangential[1];
        Real r2 = near_x * near_x + near_y * near_y, both = near_x * near_y;
        Real radial = 1 + r2 * (k[0] + r2 * (k[1] + r2 * (k[2] + r2 * k[3])));
        Real slope = 2 * (k[0] + r2 * (2 * k[1] + r2 * (3 * k[2] + r2 * 4 * k[3])));
        Real xx = radial + slope * near_x * near_x + 2 * p1 * near_y + 6 * p2 * near_x;
        Real yy = radial + slope * near_y * near_y + 2 * p2 * near_x + 6 * p1 * near_y;
        Real xy = slope * both + 2 * p1 * near_x + 2 * p2 * near_y;
        Real past_x = x - near_x, past_y = y - near_y;
        x = near_x * radial + 2 * p1 * both + p2 * (r2 + 2 * near_x * near_x) + xx * past_x + xy * past_y;
        y = near_y * radial + 2 * p2 * both + p1 * (r2 + 2 * near_y * near_y) + xy * past_x + yy * past_y;
        Vec bent = xx * dx + xy * dy;
        dy = xy * dx + yy * dy;
        dx = bent;
    }
    Real u = lens.fx * x + (lens.cx - 0.5f), v = lens.fy * y + (lens.cy - 0.5f);
    return {u, v, depth, Real(lens.fx) * dx, Real(lens.fy) * dy, 1 / magnitude(lens.fx * shrink)};
}

// A splat in a picture, with all that its gradient needs. A `Vec` here has a value for each of the splat's own axes.
struct Projection {
    Image image;
    Vec scales;
    Vec axes_u, axes_v, axes_depth;  // what a unit along each axis adds
    Vec normal;                      // its squared length is the determinant of the covariance, before the filter
    Real spread;                     // the sum of the variances, in square pixels
    Real across, shear, down;
    Real own_opacity, opacity;  // before and after the filter
};

INLINE Projection project(const Splats& splats, const Lens& lens, Columns splat) {
    Projection p;
    p.image = image_of(lens, vec(splat, POSITION));
    Real w = splat[ROTATION], x = splat[ROTATION + 1], y = splat[ROTATION + 2], z = splat[ROTATION + 3];
    Vec first = {1 - 2 * (y * y + z * z), 2 * (x * y + w * z), 2 * (x * z - w * y)};
    Vec second = {2 * (x * y - w * z), 1 - 2 * (x * x + z * z), 2 * (y * z + w * x)};
    Vec third = cross(first, second);
    auto along_axes = [&](Vec row) { return Vec{dot(row, first), dot(row, second), dot(row, third)}; };
    p.axes_u = along_axes(p.image.du);
    p.axes_v = along_axes(p.image.dv);
    p.axes_depth = along_axes(vec(lens.to_camera + 8));
    auto scale = [&](int axis) { return two_to(LOG2_E * splat[SCALE + axis]); };
    p.scales = {scale(0), scale(1), scale(2)};

    Vec in_u = p.axes_u * p.scales, in_v = p.axes_v * p.scales;
    p.normal = cross(in_u, in_v);
    float filter = splats.filter_variance;
    Real vv = dot(in_v, in_v) + filter, bare = dot(p.normal, p.normal);
    p.spread = dot(in_u, in_u) + filter + vv;
    Real determinant = bare + filter * (p.spread - filter);
    p.across = UNIT * root(vv / determinant);
    p.shear = -p.across * dot(in_u, in_v) / vv;
    p.down = UNIT / root(vv);
    p.own_opacity = sigmoid(splat[OPACITY]);
    p.opacity = lesser(p.own_opacity * (splats.is_antialiased ? root(bare / determinant) : Real(1)), MOST_ALPHA);
    return p;
}

INLINE Vec way_to(const Lens& lens, Vec point) {
    return unit(lens.is_orthographic ? vec(lens.eye) : point - vec(lens.eye));
}

// The polynomials of splats/harmonics.py, in the direction from the camera to a splat.
INLINE void find_harmonics(Vec way, Real (&basis)[MOST_TERMS]) {
    Real x = way.x, y = way.y, z = way.z, xx = x * x, yy = y * y, zz = z * z;
    const Real polynomials[] = {
        Real(1),
        y, z, x,
        x * y, y * z, 2 * zz - xx - yy, x * z, xx - yy,
        y * (3 * xx - yy), x * y * z, y * (4 * zz - xx - yy), z * (2 * zz - 3 * xx - 3 * yy),
        x * (4 * zz - xx - yy), z * (xx - yy), x * (xx - 3 * yy),
    };
    constexpr float factors[] = HARMONIC_FACTORS;
    UNROLL for (int term = 0; term < MOST_TERMS; term++) basis[term] = factors[term] * polynomials[term];
}

// The sRGB values that a splat shows, which may be negative.
INLINE void find_values(const Splats& splats, Columns splat, const Real (&basis)[MOST_TERMS], Real (&values)[3]) {
    UNROLL for (int channel = 0; channel < 3; channel++) values[channel] = 0.5f;
    UNROLL for (int term = 0; term < MOST_TERMS; term++) {
        if (term >= splats.terms) continue;
        UNROLL for (int channel = 0; channel < 3; channel++)
            values[channel] += basis[term] * splat[COLOUR + 3 * term + channel];
    }
}

// The sRGB curve, from a value that is not negative to light.
struct Light {
    Real amount, slope;
};

INLINE Light light_of(Real value) {
    Real base = (value + 0.055f) * (1 / 1.055f), power = two_to(1.4f * log_two(base));
    Mask is_dark = value <= 0.04045f;
    return {where(is_dark, value * (1 / 12.92f), power * base), where(is_dark, 1 / 12.92f, power * (2.4f / 1.055f))};
}

// As `core.geometry.survives_table`.
INLINE Mask survives(const Splats& splats, Vec point) {
    Real keepers = 0, erasers = 0;  // that hold the point
    bool has_keeper = false;
    for (int region = 0; region < splats.region_count; region++) {
        const float* row = splats.regions + region * REGION_COLUMNS;
        Vec local = {affine(row, point), affine(row + 4, point), affine(row + 8, point)};
        Vec squares = local * local;
        Real extent = row[12] > 0 ? dot(local, local) : greater(greater(squares.x, squares.y), squares.z);
        Real inside = where(extent <= 1, 1, 0);
        has_keeper |= row[13] > 0;
        keepers += row[13] * inside;
        erasers += (1 - row[13]) * inside;
    }
    return (keepers >= float(has_keeper)) & (erasers == 0);
}

// The pixels that a footprint may reach, from `left` and `top` to just before `right` and `bottom`.
struct Bounds {
    Real left, top, right, bottom;
    Mask is_shown;
};

INLINE Real rounded_up(Real x, float most) { return most - rounded_down(most - clamp(x, 0.f, most)); }
INLINE Real just_past(Real x, float most) { return rounded_down(clamp(x + 1, 0.f, most)); }

// X^2 + Y^2 where alpha falls to LEAST_ALPHA. So a faint splat has a smaller footprint than a solid one.
INLINE Real squared_reach(Real level) { return level - LEAST_LEVEL; }

INLINE Bounds bounds_of(const FootprintOf<Real>& f, const Lens& lens) {
    Real reach = root(greater(squared_reach(f.level), 0.f)), lean = f.shear / f.down;
    Real wide = reach * root(1 + lean * lean) / f.across, tall = reach / f.down;
    float width = float(lens.width), height = float(lens.height);
    Bounds b = {rounded_up(f.u - wide, width), rounded_up(f.v - tall, height), just_past(f.u + wide, width),
                just_past(f.v + tall, height)};
    b.is_shown = (reach > 0) & (b.left < b.right) & (b.top < b.bottom) & (f.depth > lens.near) & (f.depth < lens.far);
    return b;
}

// The first and the last dx that a footprint reaches between two values of dy. If it misses them, first > last.
struct Span {
    Real first, last;
};

struct Outline {
    Real down, lean, squared_reach, widest_y, width;

    METHOD Outline(const FootprintOf<Real>& f)
        : down(f.down), lean(f.shear / f.down), squared_reach(kiln::squared_reach(f.level)),
          widest_y(lean * root(squared_reach / (1 + lean * lean))), width(1 / f.across) {}

    METHOD Span between(Real top, Real bottom) const {
        Real left_y = clamp(widest_y, down * top, down * bottom), right_y = clamp(-widest_y, down * top, down * bottom);
        Real left = squared_reach - left_y * left_y, right = squared_reach - right_y * right_y;
        Real first = (-root(greater(left, 0.f)) - lean * left_y) * width;
        return {first, where(right > 0, (root(greater(right, 0.f)) - lean * right_y) * width, -1 / TINY)};
    }
};

// Returns the footprint's bounds. What is not shown gets no colour.
INLINE Bounds find_footprint(const Splats& splats, const Lens& lens, Columns splat, FootprintOf<Real>& f) {
    Projection p = project(splats, lens, splat);
    Vec in_depth = p.axes_depth * p.scales * p.scales;
    Real with_u = dot(p.axes_u, in_depth) / (UNIT * UNIT), with_v = dot(p.axes_v, in_depth) / (UNIT * UNIT);
    f = {p.image.u, p.image.v, p.across, p.shear, p.down, log_two(greater(p.opacity, TINY)),
         {}, p.image.depth, {p.across * with_u + p.shear * with_v, p.down * with_v}};
    Bounds bounds = bounds_of(f, lens);
    bounds.is_shown = bounds.is_shown & survives(splats, vec(splat, POSITION));
    if (!any(bounds.is_shown)) return bounds;
    Real basis[MOST_TERMS];
    Vec way = way_to(lens, vec(splat, POSITION));
    find_harmonics(way, basis);
    find_values(splats, splat, basis, f.colour);
    UNROLL for (Real& colour : f.colour) {
        colour = greater(colour, 0.f);
        if (splats.is_linear) colour = light_of(colour).amount;
    }
    if (splats.surroundings) {
        Vec factors = find_reflection(splats, splat, way).factors;
        UNROLL for (int channel = 0; channel < 3; channel++) f.colour[channel] *= factors[channel];
    }
    return bounds;
}

}  // namespace kiln
