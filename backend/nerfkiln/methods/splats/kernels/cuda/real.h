// What the shared headers compute with on a card: a thread has one splat, or one pixel.
#pragma once
#include "warp.h"

#define METHOD INLINE

namespace kiln {

using Real = float;
using Mask = bool;
constexpr int COLUMN_STRIDE = GROUP;  // Reals
constexpr float TINY = 1e-30f;

INLINE float where(bool mask, float chosen, float other) { return mask ? chosen : other; }
INLINE bool any(bool mask) { return mask; }
INLINE float lesser(float a, float b) { return fminf(a, b); }
INLINE float greater(float a, float b) { return fmaxf(a, b); }
INLINE float magnitude(float x) { return fabsf(x); }
INLINE float root(float x) { return sqrtf(x); }
INLINE float rounded_down(float x) { return floorf(x); }
INLINE float two_to(float x) { return exp2f(x); }
INLINE float small_two_to(float x) { return exp2f(x); }
INLINE float log_two(float x) { return log2f(x); }
INLINE float gathered(const float* values, float place) { return values[int(place)]; }
INLINE float block_mean(float x) { return total<BLOCK * BLOCK>(x) * (1.f / (BLOCK * BLOCK)); }  // half a warp's

}  // namespace kiln
