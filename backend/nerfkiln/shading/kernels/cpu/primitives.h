// What the shared headers need beyond simd.h. ../cuda/primitives.h gives the same to a card.
#pragma once
#include "network.h"

namespace kiln {

INLINE Quad load_halves(const u16* from) { return from_halves(load<Vector<u16, 4>>(from)); }
INLINE Quad mix(Quad a, Quad b, float share) { return a + (b - a) * share; }
INLINE float inverse_root(float x) { return 1 / __builtin_sqrtf(x); }

}  // namespace kiln
