// Matrices of 16 x 16 that a warp holds in its registers, and multiplies on the tensor cores.
//
// The PTX manual ("Matrix Fragments for mma.m16n8k16") gives lane 4 g + t the rows g and g + 8, and of each the columns
// 2t, 2t + 1, 2t + 8 and 2t + 9. A product is the same however its indices are numbered, so long as all agree. Here
// those four columns are called 4t to 4t + 3: a lane then holds one level's features, or one colour, whole.
#pragma once
#include "warp.h"

namespace kiln {

// In half precision. The words are mma's operand A: the upper row's xy, the lower's xy, the upper's zw, the lower's zw.
struct alignas(16) Tile {
    u32 words[4];
};

// In single precision: the lane's four columns of its upper and its lower row.
struct Sums {
    Quad rows[2];
};

INLINE int quarter() { return lane() % 4; }                        // the lane's columns are 4 times this, and on
INLINE int row_of_lane(int half) { return lane() / 4 + 8 * half; }  // where the rows are samples

// Where the rows are another tile's columns, as in a matrix of weights, they are numbered like columns.
INLINE int renumbered_row_of_lane(int half) { return lane() / 8 * 4 + lane() / 4 % 2 + 2 * half; }

INLINE Tile join(Halves upper, Halves lower) { return {{upper.xy, lower.xy, upper.zw, lower.zw}}; }
INLINE Halves row_of(Tile tile, int half) { return {tile.words[half], tile.words[2 + half]}; }
INLINE Tile narrow(Sums sums) { return join(narrow(sums.rows[0]), narrow(sums.rows[1])); }

INLINE Sums combined(float a, Sums first, float b, Sums second) {
    return {{a * first.rows[0] + b * second.rows[0], a * first.rows[1] + b * second.rows[1]}};
}

INLINE Tile rectified(Sums sums) {
    auto rectify = [](Quad a) -> Halves {
#if __CUDA_ARCH__ >= 800
        return {to_rectified_halves(a.x, a.y), to_rectified_halves(a.z, a.w)};
#else
        return narrow(each(a, [](float value) { return fmaxf(value, 0); }));
#endif
    };
    return join(rectify(sums.rows[0]), rectify(sums.rows[1]));
}

INLINE Tile transposed(Tile tile) {
    return {{movmatrix(tile.words[0]), movmatrix(tile.words[2]), movmatrix(tile.words[1]), movmatrix(tile.words[3])}};
}

// Add a times the transpose of b. Eight rows of b are, as they stand, the eight columns of mma's operand B.
INLINE void add_product(Sums& sums, Tile a, Tile b) {
    Quad &upper = sums.rows[0], &lower = sums.rows[1];
    const u32 *left = a.words, *right = b.words;
#if __CUDA_ARCH__ >= 800
    mma_k16(upper.x, upper.y, lower.x, lower.y, left[0], left[1], left[2], left[3], right[0], right[2]);
    mma_k16(upper.z, upper.w, lower.z, lower.w, left[0], left[1], left[2], left[3], right[1], right[3]);
#else
    UNROLL for (int k = 0; k < 4; k += 2) {
        mma_k8(upper.x, upper.y, lower.x, lower.y, left[k], left[k + 1], right[k]);
        mma_k8(upper.z, upper.w, lower.z, lower.w, left[k], left[k + 1], right[k + 1]);
    }
#endif
}

// Lanes r and 16 + r receive a value that the first lane of row r holds, such as the row's first column.
INLINE float to_lane_of_row(float upper, float lower) {
    int holder = lane() % 8 * 4;
    float from_upper = from_lane(upper, holder), from_lower = from_lane(lower, holder);
    return lane() % TILE < 8 ? from_upper : from_lower;
}

// In memory, each lane's words of a tile lie together, so that a warp moves it with one instruction.
struct StoredTile {
    Tile lanes[WARP];

    INLINE Tile load() const { return lanes[lane()]; }
    INLINE void store(Tile tile) { lanes[lane()] = tile; }
};

// Sixteen rows of 16 COUNT columns.
template <int COUNT> struct Strip {
    Tile tiles[COUNT];
};

}  // namespace kiln
