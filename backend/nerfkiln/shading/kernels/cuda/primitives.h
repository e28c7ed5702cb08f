// What the shared headers need beyond warp.h. A CPU has the same from simd.h and ../cpu/primitives.h.
#pragma once
#include "warp.h"

namespace kiln {

INLINE Quad load_halves(const u16* from) { return widen(*(const Halves*)from); }
INLINE Quad operator+(Quad a, float b) { return a + all(b); }
INLINE Quad operator/(float a, Quad b) { return all(a) / b; }
INLINE Quad exponential(Quad a) { return each(a, [](float value) { return expf(value); }); }
INLINE float sum3(Quad a) { return a.x + a.y + a.z; }
INLINE float magnitude(float a) { return fabsf(a); }
INLINE float inverse_root(float x) { return rsqrtf(x); }
INLINE int lesser(int a, int b) { return min(a, b); }

}  // namespace kiln
