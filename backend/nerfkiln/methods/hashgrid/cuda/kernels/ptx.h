// Every PTX instruction that the kernels spell out, one to a function. The tests' emulator replaces this file alone.
#pragma once

#define INLINE __device__ __forceinline__
#define UNROLL _Pragma("unroll")

namespace kiln {

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned int;
using u64 = unsigned long long;
using i64 = long long;

INLINE u32 to_halves(float low, float high) {
    u32 word;
#if __CUDA_ARCH__ >= 800
    asm("cvt.rn.f16x2.f32 %0, %2, %1;" : "=r"(word) : "f"(low), "f"(high));
#else
    asm("{ .reg .f16 a, b; cvt.rn.f16.f32 a, %1; cvt.rn.f16.f32 b, %2; mov.b32 %0, {a, b}; }"
        : "=r"(word) : "f"(low), "f"(high));
#endif
    return word;
}

INLINE void from_halves(u32 word, float& low, float& high) {
    asm("{ .reg .f16 a, b; mov.b32 {a, b}, %2; cvt.f32.f16 %0, a; cvt.f32.f16 %1, b; }"
        : "=f"(low), "=f"(high) : "r"(word));
}

// The warp adds a (16 x 8) times b (8 x 8) to c (16 x 8). tiles.h says which lane holds what.
INLINE void mma_k8(float& c0, float& c1, float& c2, float& c3, u32 a0, u32 a1, u32 b0) {
    asm volatile("mma.sync.aligned.m16n8k8.row.col.f32.f16.f16.f32 {%0, %1, %2, %3}, {%4, %5}, {%6}, {%0, %1, %2, %3};"
                 : "+f"(c0), "+f"(c1), "+f"(c2), "+f"(c3) : "r"(a0), "r"(a1), "r"(b0));
}

// The warp transposes 8 x 8 halves.
INLINE u32 movmatrix(u32 word) {
    u32 turned;
    asm volatile("movmatrix.sync.aligned.m8n8.trans.b16 %0, %1;" : "=r"(turned) : "r"(word));
    return turned;
}

#if __CUDA_ARCH__ >= 800
// Negative values become 0.
INLINE u32 to_rectified_halves(float low, float high) {
    u32 word;
    asm("cvt.rn.relu.f16x2.f32 %0, %2, %1;" : "=r"(word) : "f"(low), "f"(high));
    return word;
}

// The same with a (16 x 16) and b (16 x 8).
INLINE void mma_k16(float& c0, float& c1, float& c2, float& c3, u32 a0, u32 a1, u32 a2, u32 a3, u32 b0, u32 b1) {
    asm volatile("mma.sync.aligned.m16n8k16.row.col.f32.f16.f16.f32 "
                 "{%0, %1, %2, %3}, {%4, %5, %6, %7}, {%8, %9}, {%0, %1, %2, %3};"
                 : "+f"(c0), "+f"(c1), "+f"(c2), "+f"(c3) : "r"(a0), "r"(a1), "r"(a2), "r"(a3), "r"(b0), "r"(b1));
}
#endif

#if __CUDA_ARCH__ >= 900
// Four atomic additions in one, to 16 aligned bytes of global memory.
INLINE void red_v4(float* sums, float x, float y, float z, float w) {
    asm volatile("red.global.add.v4.f32 [%0], {%1, %2, %3, %4};"
                 : : "l"(__cvta_generic_to_global(sums)), "f"(x), "f"(y), "f"(z), "f"(w) : "memory");
}
#endif

}  // namespace kiln
