// What the shared headers compute with on a CPU: a group of 16 splats, or a block of 4 x 4 pixels.
// Clang splits a `Real` into as many of the processor's own vectors as it takes.
#pragma once
#include "simd.h"

#define METHOD inline __attribute__((always_inline))

namespace kiln {

using Real = Vector<float, GROUP>;
using Mask = Vector<int, GROUP>;
constexpr int COLUMN_STRIDE = 1;  // Reals
static_assert(GROUP == BLOCK * BLOCK);

INLINE Real where(Mask mask, Real chosen, Real other) { return mask ? chosen : other; }
INLINE u32 bits_of(Mask mask) { return reinterpret<u16>(convert<Vector<bool, GROUP>>(mask)); }
INLINE bool any(Mask mask) { return bits_of(mask); }
INLINE Real root(Real x) { return __builtin_elementwise_sqrt(x); }
INLINE Real rounded_down(Real x) { return convert<Real>(convert<Mask>(x)); }  // of x >= 0
INLINE Real two_to(Real x) { return exponential(clamp(x * 0.693147181f, -80.f, 80.f)); }

// `places` are whole numbers.
INLINE Real gathered(const float* values, Real places) {
    Mask whole = convert<Mask>(places);
    Real found;
    UNROLL for (int lane = 0; lane < GROUP; lane++) found[lane] = values[whole[lane]];
    return found;
}

// 2^x to four digits, for x within +-100: a power of two, times a cubic that is fitted between -1/2 and 1/2.
INLINE Floats small_two_to(Floats x) {
    constexpr float ROUNDER = 0x1.8p23f;  // a sum with it has no fraction, and a whole number in its lowest bits
    Floats rounded = x + ROUNDER, r = x - (rounded - ROUNDER);
    Floats cubic = 0.99992807f + r * (0.69326099f + r * (0.24261112f + r * 0.05517167f));
    return reinterpret<Floats>(reinterpret<Words>(cubic) + (reinterpret<Words>(rounded) << 23));
}

// To five digits, for x > 0. It is simd.h's `logarithm`, at another width and base.
INLINE Real log_two(Real x) {
    Mask bits = reinterpret<Mask>(x), power = (bits - 0x3f3504f3) >> 23;
    Real mantissa = reinterpret<Real>(bits - power * (1 << 23));
    Real r = (mantissa - 1) / (mantissa + 1);
    return convert<Real>(power) + 1.44269504f * r * (2 + r * r * (2 / 3.f + r * r * (2 / 5.f)));
}

// The sums of neighbouring pairs of lanes: those of `a`, then those of `b`.
template <class V> INLINE V pair_sums(V a, V b) {
#define EVERY_OTHER(...) __builtin_shufflevector(a, b, __VA_ARGS__)
    if constexpr (sizeof a == 4 * sizeof(float))
        return EVERY_OTHER(0, 2, 4, 6) + EVERY_OTHER(1, 3, 5, 7);
    else if constexpr (sizeof a == 8 * sizeof(float))
        return EVERY_OTHER(0, 2, 4, 6, 8, 10, 12, 14) + EVERY_OTHER(1, 3, 5, 7, 9, 11, 13, 15);
    else
        return EVERY_OTHER(0, 2, 4, 6, 8, 10, 12, 14, 16, 18, 20, 22, 24, 26, 28, 30) +
               EVERY_OTHER(1, 3, 5, 7, 9, 11, 13, 15, 17, 19, 21, 23, 25, 27, 29, 31);
}

// Lane i is the total of vector FIRST + i, for WIDTH of the COUNT. Unlike `totals`, it does no work past the last.
template <int FIRST, int WIDTH = LANES, int COUNT> INLINE Floats totals_from(const Floats (&vectors)[COUNT]) {
    if constexpr (FIRST >= COUNT) return 0;
    else if constexpr (WIDTH == 1) return vectors[FIRST];
    else return pair_sums(totals_from<FIRST, WIDTH / 2>(vectors), totals_from<FIRST + WIDTH / 2, WIDTH / 2>(vectors));
}

// In every lane.
INLINE Real block_mean(Real x) {
    auto eight = x.lo + x.hi;
    auto four = eight.lo + eight.hi;
    auto two = four.lo + four.hi;
    return (two.x + two.y) * (1.f / GROUP);
}

// Between a record for each splat and a vector for each of its numbers. Interleaving four times over transposes.
INLINE void transpose(Real (&rows)[GROUP]) {
    UNROLL for (int round = 0; round < 4; round++) {
        Real mixed[GROUP];
        UNROLL for (int row = 0; row < GROUP / 2; row++) {
            Real a = rows[row], b = rows[row + GROUP / 2];
            mixed[2 * row] = __builtin_shufflevector(a, b, 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23);
            mixed[2 * row + 1] =
                __builtin_shufflevector(a, b, 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31);
        }
        UNROLL for (int row = 0; row < GROUP; row++) rows[row] = mixed[row];
    }
}

}  // namespace kiln
