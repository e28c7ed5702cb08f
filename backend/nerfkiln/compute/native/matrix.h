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

// `narrow` rounds floats to the values that the product takes. This gives each such value a word of its own.
INLINE Words widen(const Value* values) { return convert<Words>(load<Values>(values)); }

// WIDTH vectors of the product's columns, from COLUMN on.
template <int COLUMN, int WIDTH, int ROW_STRIDE, int SUM_STRIDE, int RIGHT_STRIDE, class Finish>
INLINE void multiply_columns(const void* left, const void* right, int rows, int depth, Finish finish) {
    // About half of the registers hold sums. ROWS divides 16.
    constexpr int ROWS = WIDTH == 3 ? 4 : REGISTERS / 2 / WIDTH;
    for (int row = 0; row < rows; row += ROWS) {
        Floats sums[ROWS][WIDTH] = {};
        const u32* a = (const u32*)left + row * ROW_STRIDE;
        const u32* b = (const u32*)right + COLUMN;
        _Pragma("clang loop unroll_count(2)") for (int k = 0; k < depth; k++, a += SUM_STRIDE, b += RIGHT_STRIDE) {
            UNROLL for (int r = 0; r < ROWS; r++) {
                Words factor = load<u32>(a + r * ROW_STRIDE);
                UNROLL for (int w = 0; w < WIDTH; w++)
                    sums[r][w] = multiply_add(sums[r][w], factor, load<Words>(b + w * LANES));
            }
        }
        UNROLL for (int r = 0; r < ROWS; r++)
            UNROLL for (int w = 0; w < WIDTH; w++) finish(row + r, COLUMN + w * LANES, sums[r][w]);
    }
}

// The matrix product, for a multiple of 16 rows.
// Row r of the left side is the words left[r * ROW_STRIDE + k * SUM_STRIDE]; the right side has `depth` rows.
// `finish(row, column, sums)` receives the result a vector at a time.
template <int COLUMNS, int ROW_STRIDE, int SUM_STRIDE, int RIGHT_STRIDE = COLUMNS, int DONE = 0, class Finish>
INLINE void multiply(const void* left, const void* right, int rows, int depth, Finish finish) {
    // The more sums in registers, the fewer loads for each.
    constexpr int LEFT = (COLUMNS - DONE) / LANES;
    constexpr int WIDEST = REGISTERS == 32 ? 4 : LEFT == 4 ? 2 : 3;
    constexpr int WIDTH = LEFT < WIDEST ? LEFT : WIDEST;
    constexpr int NEXT = DONE + WIDTH * LANES;
    multiply_columns<DONE, WIDTH, ROW_STRIDE, SUM_STRIDE, RIGHT_STRIDE>(left, right, rows, depth, finish);
    if constexpr (NEXT < COLUMNS)
        multiply<COLUMNS, ROW_STRIDE, SUM_STRIDE, RIGHT_STRIDE, NEXT>(left, right, rows, depth, finish);
}

// Most values behind a rectifier are zero. Leaving them out pays if a row of the product is eight vectors or more:
// with fewer, each sum would wait for the one before.
template <int COLUMNS>
constexpr bool SKIPS_ZEROS = PACK == 1 && COLUMNS >= 8 * LANES && COLUMNS <= REGISTERS / 2 * LANES;

// A bit for each of 64 values that is not zero.
INLINE u64 nonzero_values(const Value* values) {
    u64 bits = 0;
    UNROLL for (int i = 0; i < 64; i += 32)
        bits |= u64(reinterpret<u32>(convert<Vector<bool, 32>>(load<Vector<Value, 32>>(values + i) != 0))) << i;
    return bits;
}

// One row of the product, in float32, from only those `left(k)` whose bit is set. `finish(column, sums)` receives it.
template <int COLUMNS, class Left, class Finish>
INLINE void multiply_sparse(u64 bits, Left left, const void* right, Finish finish) {
    Floats sums[COLUMNS / LANES] = {};
    for (; bits; bits &= bits - 1) {
        u64 k = __builtin_ctzll(bits);
        Words factor = left(k);
        UNROLL for (int i = 0; i < COLUMNS / LANES; i++)
            sums[i] = multiply_add(sums[i], factor, load<Words>((const u32*)right + k * COLUMNS + i * LANES));
    }
    UNROLL for (int i = 0; i < COLUMNS / LANES; i++) finish(i * LANES, sums[i]);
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
