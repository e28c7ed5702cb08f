// One matrix product, in bfloat16 where the processor multiplies it natively and in float32 elsewhere.
// Sums are always float32.
#pragma once
#include "simd.h"

namespace kiln {

// A 32-bit word holds PACK values that are neighbours along the summed dimension.
#if defined(__AVX512BF16__) && !KILN_FLOAT32
constexpr int PACK = 2;
using Value = u16;
using Values = Vector<u16, LANES>;

INLINE Values narrow(Floats x) {
    using Halves = Vector<__bf16, LANES>;
    return reinterpret<Values>(__builtin_ia32_cvtneps2bf16_512_mask(x, Halves{}, u16(-1)));
}
INLINE Floats multiply_add(Floats sum, Words a, Words b) {
    using Pairs = Vector<__bf16, 2 * LANES>;
    return __builtin_ia32_dpbf16ps_512(sum, reinterpret<Pairs>(a), reinterpret<Pairs>(b));
}
#else
constexpr int PACK = 1;
using Value = u32;
using Values = Words;

INLINE Values narrow(Floats x) { return reinterpret<Values>(x); }
INLINE Floats multiply_add(Floats sum, Words a, Words b) {
    return sum + reinterpret<Floats>(a) * reinterpret<Floats>(b);
}
#endif

INLINE Words widen(const Value* values) { return convert<Words>(load<Values>(values)); }

// The matrix product in batches of ROWS rows; ROWS divides 16.
// Row r of the left side is the words left[r * ROW_STRIDE + k * SUM_STRIDE]; the right side has `depth` rows.
// `finish(row, column, sums)` receives the result a vector at a time.
template <int COLUMNS, int ROW_STRIDE, int SUM_STRIDE, int RIGHT_STRIDE = COLUMNS, class Finish>
INLINE void multiply(const void* left, const void* right, int rows, int depth, Finish finish) {
    constexpr int SUMS = REGISTERS / 2, WIDEST = SUMS / 4;
    constexpr int WIDTH = COLUMNS / LANES < WIDEST ? COLUMNS / LANES : WIDEST, ROWS = SUMS / WIDTH;
    for (int column = 0; column < COLUMNS; column += WIDTH * LANES) {
        for (int row = 0; row < rows; row += ROWS) {
            Floats sums[ROWS][WIDTH] = {};
            const u32* a = (const u32*)left + row * ROW_STRIDE;
            const u32* b = (const u32*)right + column;
            _Pragma("clang loop unroll_count(2)") for (int k = 0; k < depth; k++, a += SUM_STRIDE, b += RIGHT_STRIDE) {
                UNROLL for (int r = 0; r < ROWS; r++) {
                    Words factor = load<u32>(a + r * ROW_STRIDE);
                    UNROLL for (int w = 0; w < WIDTH; w++)
                        sums[r][w] = multiply_add(sums[r][w], factor, load<Words>(b + w * LANES));
                }
            }
            UNROLL for (int r = 0; r < ROWS; r++)
                UNROLL for (int w = 0; w < WIDTH; w++) finish(row + r, column + w * LANES, sums[r][w]);
        }
    }
}

// Lay `rows` rows of COLUMNS values out as words, for a product that sums over the rows.
template <int COLUMNS, class Row> INLINE void pack_rows(Row row, int rows, u32* words) {
    for (int r = 0; r < rows; r += PACK, words += COLUMNS) {
        const Value *first = row(r), *last = row(r + PACK - 1);
        UNROLL for (int c = 0; c < COLUMNS; c += LANES)
            store(words + c, PACK == 1 ? widen(first + c) : widen(first + c) | widen(last + c) << 16);
    }
}

}  // namespace kiln
