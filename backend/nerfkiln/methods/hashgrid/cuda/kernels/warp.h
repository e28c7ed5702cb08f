// Small vectors, random numbers, and what the 32 lanes of a warp do together.
// Every lane of the warp must reach each collective call: none may stand under a condition that differs between lanes.
#pragma once
#include "ptx.h"

#include "generated.h"  // by program.py: the constants, the sizes and the Job

// The second number is the blocks that a multiprocessor must have registers for.
#define KERNEL(threads, blocks) extern "C" __global__ void __launch_bounds__(threads, blocks)

namespace kiln {

// A NaN comes out as `low`, so an index that was clamped is always safe.
INLINE float clamp(float value, float low, float high) { return fminf(fmaxf(value, low), high); }
INLINE float mix(float a, float b, float share) { return a + share * (b - a); }

// Four floats that move as one. A point or a direction has w = 0.
struct alignas(16) Quad {
    float x, y, z, w;
};

template <class F> INLINE Quad each(Quad a, F f) { return {f(a.x), f(a.y), f(a.z), f(a.w)}; }
INLINE Quad all(float value) { return {value, value, value, value}; }
INLINE Quad with_w(Quad a, float w) { return {a.x, a.y, a.z, w}; }
INLINE Quad load3(const float* at) { return {at[0], at[1], at[2], 0}; }
INLINE Quad operator+(Quad a, Quad b) { return {a.x + b.x, a.y + b.y, a.z + b.z, a.w + b.w}; }
INLINE Quad operator-(Quad a, Quad b) { return {a.x - b.x, a.y - b.y, a.z - b.z, a.w - b.w}; }
INLINE Quad operator*(Quad a, Quad b) { return {a.x * b.x, a.y * b.y, a.z * b.z, a.w * b.w}; }
INLINE Quad operator/(Quad a, Quad b) { return {a.x / b.x, a.y / b.y, a.z / b.z, a.w / b.w}; }
INLINE Quad operator*(float a, Quad b) { return all(a) * b; }
INLINE void operator+=(Quad& a, Quad b) { a = a + b; }
INLINE Quad mix(Quad a, Quad b, float share) { return a + share * (b - a); }
INLINE Quad magnitude(Quad a) { return {fabsf(a.x), fabsf(a.y), fabsf(a.z), fabsf(a.w)}; }
INLINE Quad clamp(Quad a, float low, float high) { return each(a, [=](float v) { return clamp(v, low, high); }); }
INLINE float dot3(Quad a, Quad b) { return a.x * b.x + a.y * b.y + a.z * b.z; }
INLINE float dot4(Quad a, Quad b) { return dot3(a, b) + a.w * b.w; }
INLINE float greatest3(Quad a) { return fmaxf(fmaxf(a.x, a.y), a.z); }
INLINE float least3(Quad a) { return fminf(fminf(a.x, a.y), a.z); }
INLINE Quad cross(Quad a, Quad b) { return {a.y * b.z - a.z * b.y, a.z * b.x - a.x * b.z, a.x * b.y - a.y * b.x, 0}; }

// Four halves: an entry of the table, a level's features, or a pixel of light.
struct alignas(8) Halves {
    u32 xy, zw;
};

INLINE Halves narrow(Quad a) { return {to_halves(a.x, a.y), to_halves(a.z, a.w)}; }

INLINE Quad widen(Halves halves) {
    Quad a;
    from_halves(halves.xy, a.x, a.y);
    from_halves(halves.zw, a.z, a.w);
    return a;
}

INLINE void atomic_add3(float* sums, Quad a) {
    atomicAdd(sums, a.x);
    atomicAdd(sums + 1, a.y);
    atomicAdd(sums + 2, a.z);
}

INLINE void atomic_add4(float* sums, Quad a) {
#if __CUDA_ARCH__ >= 900
    red_v4(sums, a.x, a.y, a.z, a.w);
#else
    atomic_add3(sums, a);
    atomicAdd(sums + 3, a.w);
#endif
}

// SplitMix64, whose n-th number needs none of those before it: each lane takes its own.
struct Random {
    u64 seed;

    INLINE u64 bits(u32 n) const {
        u64 z = seed + (n + 1ull) * 0x9e3779b97f4a7c15ull;
        z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9ull;
        z = (z ^ z >> 27) * 0x94d049bb133111ebull;
        return z ^ z >> 31;
    }
    INLINE float uniform(u32 n) const { return float(u32(bits(n) >> 40)) * 0x1p-24f; }
    INLINE u32 below(u32 n, u32 limit) const { return u32((bits(n) >> 32) * limit >> 32); }
};

constexpr u32 ALL_LANES = 0xffffffffu;

INLINE int lane() { return threadIdx.x % WARP; }
INLINE int warp() { return threadIdx.x / WARP; }
INLINE int warps_in_grid() { return gridDim.x * (blockDim.x / WARP); }

// Neighbouring numbers go to different blocks, so that a little work still spreads over the whole card.
INLINE int warp_in_grid() { return warp() * gridDim.x + blockIdx.x; }

// A bit for each lane.
INLINE u32 ballot(bool vote) { return __ballot_sync(ALL_LANES, vote); }
INLINE int count_before(u32 votes, int lane) { return __popc(votes & ((1u << lane) - 1)); }

template <class T> INLINE T from_lane(T value, int source) { return __shfl_sync(ALL_LANES, value, source); }

INLINE Quad from_lane3(Quad a, int source) {
    return {from_lane(a.x, source), from_lane(a.y, source), from_lane(a.z, source), 0};
}

INLINE Quad from_lane4(Quad a, int source) { return with_w(from_lane3(a, source), from_lane(a.w, source)); }

// Over each run of WIDTH lanes. All its lanes get the very same result.
template <int WIDTH = WARP> INLINE float total(float value) {
    UNROLL for (int reach = 1; reach < WIDTH; reach *= 2) value += __shfl_xor_sync(ALL_LANES, value, reach);
    return value;
}

template <int WIDTH = WARP> INLINE float greatest(float value) {
    UNROLL for (int reach = 1; reach < WIDTH; reach *= 2)
        value = fmaxf(value, __shfl_xor_sync(ALL_LANES, value, reach));
    return value;
}

// The sum over the earlier lanes of this one's run of WIDTH.
template <int WIDTH = WARP> INLINE float sum_before(float value) {
    float sum = value;
    UNROLL for (int reach = 1; reach < WIDTH; reach *= 2) {
        float earlier = __shfl_up_sync(ALL_LANES, sum, reach);
        if (lane() % WIDTH >= reach) sum += earlier;
    }
    sum = __shfl_up_sync(ALL_LANES, sum, 1);
    return lane() % WIDTH ? sum : 0;
}

// Reserve `count` places of a counter for the warp, and return the first.
INLINE int reserve(int* counter, int count) { return from_lane(lane() == 0 ? atomicAdd(counter, count) : 0, 0); }

// Rays differ a hundredfold in length. So a warp starts on the task of its own number, and claims another when free.
INLINE int claim_next(int* claimed) { return warps_in_grid() + reserve(claimed, 1); }

}  // namespace kiln
