// The radiance field: densities and colours, from the outputs of the networks.
#pragma once
#include "network.h"

namespace kiln {

static_assert(GEOMETRY == TILE);

// Its first column is the logarithm of the density.
INLINE Sums find_geometry(const StoredTile* ahead, const Features& features) {
    return forward<DENSITY_OUT>(ahead, forward_hidden<DENSITY_IN>(ahead, features), 0);
}

// The colours before their activation are the first three columns.
INLINE Sums find_raw_colours(const StoredTile* ahead, Tile geometry, Tile harmonics) {
    Hidden first = forward_hidden<COLOUR_IN>(ahead, Strip<2>{{geometry, harmonics}});
    return forward<COLOUR_OUT>(ahead, forward_hidden<COLOUR_MIDDLE>(ahead, first), 0);
}

// Lanes r and 16 + r receive the density's logarithm, or the raw colour, of row r.
INLINE float raw_density_of_row(Sums geometry) { return to_lane_of_row(geometry.rows[0].x, geometry.rows[1].x); }

INLINE Quad raw_colour_of_row(Sums raw) {
    Quad upper = raw.rows[0], lower = raw.rows[1];
    return {to_lane_of_row(upper.x, lower.x), to_lane_of_row(upper.y, lower.y), to_lane_of_row(upper.z, lower.z), 0};
}

// How far a point of the grid's cube is from its centre, along the axis where that is most.
INLINE float off_centre(Quad point) { return greatest3(magnitude(point - all(0.5f))); }

// The activations are in single precision: a highlight may be brighter than a half can hold.
INLINE float to_density(const Job& job, float raw, Quad point) {
    float density = job.density_scale * expf(clamp(raw, SMALLEST_EXPONENT, LARGEST_EXPONENT));
    return job.unbounded && off_centre(point) > SKY ? density * SKY_BOOST : density;
}

// With w = 1.
INLINE Quad to_colour(const Job& job, Quad raw) {
    auto light = [](float value) { return expf(clamp(value + LIGHT_OFFSET, -LARGEST_EXPONENT, LARGEST_EXPONENT)); };
    auto display = [](float value) { return 1 / (1 + expf(-clamp(value, -LARGEST_EXPONENT, LARGEST_EXPONENT))); };
    return with_w(job.linear ? each(raw, light) : each(raw, display), 1);
}

// Subtracting from 1 would leave nothing of a thin sample's opacity; below this bound, two terms of the series do.
INLINE float to_opacity(float thickness) {
    return thickness < 4e-3f ? thickness * (1 - 0.5f * thickness) : 1 - expf(-thickness);
}

}  // namespace kiln
