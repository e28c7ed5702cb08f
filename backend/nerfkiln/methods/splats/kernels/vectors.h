// A splat's numbers, and vectors of three.
#pragma once
#include "real.h"

namespace kiln {

constexpr float LOG2_E = 1.44269504f;

// The columns of a group of splats, or of one.
struct Columns {
    Real* first;
    METHOD Real& operator[](int column) const { return first[column * COLUMN_STRIDE]; }
};

struct Vec {
    Real x, y, z;
    METHOD Real operator[](int axis) const { return axis == 0 ? x : axis == 1 ? y : z; }
};

INLINE Vec vec(const float* at) { return {Real(at[0]), Real(at[1]), Real(at[2])}; }
INLINE Vec vec(Columns columns, int first) { return {columns[first], columns[first + 1], columns[first + 2]}; }
INLINE Vec operator+(Vec a, Vec b) { return {a.x + b.x, a.y + b.y, a.z + b.z}; }
INLINE Vec operator-(Vec a, Vec b) { return {a.x - b.x, a.y - b.y, a.z - b.z}; }
INLINE Vec operator*(Vec a, Vec b) { return {a.x * b.x, a.y * b.y, a.z * b.z}; }
INLINE Vec operator*(Real a, Vec b) { return {a * b.x, a * b.y, a * b.z}; }
INLINE Real dot(Vec a, Vec b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE Vec cross(Vec a, Vec b) { return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x}; }
INLINE Real affine(const float* row, Vec point) { return dot(vec(row), point) + row[3]; }
INLINE Vec unit(Vec a) { return (1 / root(dot(a, a) + TINY)) * a; }
INLINE Real sigmoid(Real logit) { return 1 / (1 + two_to(-LOG2_E * logit)); }

}  // namespace kiln
