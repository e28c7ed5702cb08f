// Vectors of the processor's own width, and the little mathematics that the kernels need on them.
#pragma once
#pragma clang fp contract(fast)

// Small functions are INLINE. A STAGE is a loop large enough to deserve all the registers for itself.
#define INLINE static inline __attribute__((always_inline))
// Without the attribute, Clang splits 512-bit vectors in two on Intel processors.
#define STAGE static __attribute__((noinline, min_vector_width(512)))
#define UNROLL _Pragma("clang loop unroll(full)")

namespace kiln {

// The floats in a vector, and the vectors that the processor can hold.
#if defined(__AVX512F__)
constexpr int LANES = 16, REGISTERS = 32;
#elif defined(__AVX__)
constexpr int LANES = 8, REGISTERS = 16;
#elif defined(__aarch64__)
constexpr int LANES = 4, REGISTERS = 32;
#else
constexpr int LANES = 4, REGISTERS = 16;
#endif

using u8 = unsigned char;
using u16 = unsigned short;
using u32 = unsigned int;
using u64 = unsigned long long;
using i64 = long long;

template <class T, int N> using Vector = T __attribute__((ext_vector_type(N)));
using Floats = Vector<float, LANES>;
using Ints = Vector<int, LANES>;
using Words = Vector<u32, LANES>;
using Quad = Vector<float, 4>;  // such as a point or a colour

constexpr float TINY = 1e-30f;  // keeps a square root or a division finite, and is not subnormal, which would be slow

template <class V> INLINE V load(const void* from) {
    V value;
    __builtin_memcpy(&value, from, sizeof value);
    return value;
}
template <class V> INLINE void store(void* to, V value) { __builtin_memcpy(to, &value, sizeof value); }
template <class To, class From> INLINE To convert(From value) { return __builtin_convertvector(value, To); }
template <class To, class From> INLINE To reinterpret(From value) { return __builtin_bit_cast(To, value); }

// A NaN in `a` gives `b`, so a clamped value is always safe to index with.
template <class V, class B> INLINE V lesser(V a, B b) { return a < V(b) ? a : V(b); }
template <class V, class B> INLINE V greater(V a, B b) { return a > V(b) ? a : V(b); }
template <class V, class B> INLINE V clamp(V a, B low, B high) { return lesser(greater(a, low), high); }
template <class V> INLINE V magnitude(V a) { return __builtin_elementwise_abs(a); }
template <class V> INLINE V mix(V a, V b, V share) { return a + (b - a) * share; }

INLINE int round_up(int count, int multiple) { return (count + multiple - 1) / multiple * multiple; }
INLINE int ceiling(float value) { return int(value) + (float(int(value)) < value); }
INLINE float sum3(Quad a) { return a.x + a.y + a.z; }
INLINE float dot3(Quad a, Quad b) { return sum3(a * b); }
INLINE Quad cross(Quad a, Quad b) { return a.yzxw * b.zxyw - a.zxyw * b.yzxw; }
INLINE Quad load3(const float* from) { return Quad{from[0], from[1], from[2], 0}; }

INLINE float total(Floats values) {
    float sum = 0;
    UNROLL for (int lane = 0; lane < LANES; lane++) sum += values[lane];
    return sum;
}

// Lane i of the result is the total of `vectors[i]`, which are used up.
INLINE Floats totals(Floats (&vectors)[LANES]) {
    UNROLL for (int half = LANES / 2; half; half /= 2) {
        UNROLL for (int i = 0; i < half; i++) {
            Floats a = vectors[i], b = vectors[i + half], kept, crossed;
            UNROLL for (int lane = 0; lane < LANES; lane++) {
                kept[lane] = lane & half ? b[lane] : a[lane];
                crossed[lane] = lane & half ? b[lane ^ half] : a[lane ^ half];
            }
            vectors[i] = kept + crossed;
        }
    }
    return vectors[0];
}

INLINE Floats lane_numbers() {
    Floats numbers;
    UNROLL for (int lane = 0; lane < LANES; lane++) numbers[lane] = float(lane);
    return numbers;
}

// A vector of LANES / 4 quads, the i-th being `quad(i)`.
template <class Source> INLINE Floats join_quads(Source quad) {
#define JOIN_TWO(i) __builtin_shufflevector(quad(i), quad(i + 1), 0, 1, 2, 3, 4, 5, 6, 7)
#if defined(__AVX512F__)
    return __builtin_shufflevector(JOIN_TWO(0), JOIN_TWO(2), 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
#elif defined(__AVX__)
    return JOIN_TWO(0);
#else
    return quad(0);
#endif
}

INLINE Quad quad_of(Floats values, int i) {
    return Quad{values[4 * i], values[4 * i + 1], values[4 * i + 2], values[4 * i + 3]};
}

// Bit i says whether byte i, of 64, is not zero.
INLINE u64 nonzero_bits(const u8* bytes) {
    return reinterpret<u64>(convert<Vector<bool, 64>>(load<Vector<u8, 64>>(bytes) != 0));
}

// The mean of each quad, in all four of its lanes.
INLINE Floats quad_means(Floats x) {
    Floats swapped;
    UNROLL for (int lane = 0; lane < LANES; lane++) swapped[lane] = x[lane ^ 1];
    x += swapped;
    UNROLL for (int lane = 0; lane < LANES; lane++) swapped[lane] = x[lane ^ 2];
    return 0.25f * (x + swapped);
}

// Each of LANES / 4 values, in all four lanes of its quad.
INLINE Floats spread_over_quads(const float* values) {
    auto loaded = load<Vector<float, LANES / 4>>(values);
    Floats spread;
    UNROLL for (int lane = 0; lane < LANES; lane++) spread[lane] = loaded[lane / 4];
    return spread;
}

// The inverse of that.
INLINE void store_quad_firsts(float* to, Floats x) {
    Vector<float, LANES / 4> firsts;
    UNROLL for (int i = 0; i < LANES / 4; i++) firsts[i] = x[4 * i];
    store(to, firsts);
}

// Half-precision floats, finite. Processors from before 2012 have no instruction for them: there the bits are moved
// into place, and a product makes up the difference of 112 between the exponents' biases.
#if defined(__F16C__) || defined(__aarch64__)
template <int N> INLINE Vector<float, N> from_halves(Vector<u16, N> bits) {
    return convert<Vector<float, N>>(reinterpret<Vector<_Float16, N>>(bits));
}
INLINE Vector<u16, LANES> to_halves(Floats x) {
    return reinterpret<Vector<u16, LANES>>(convert<Vector<_Float16, LANES>>(x));
}
#else
template <int N> INLINE Vector<float, N> from_halves(Vector<u16, N> bits) {
    auto wide = convert<Vector<u32, N>>(bits);
    return reinterpret<Vector<float, N>>((wide & 0x8000) << 16 | (wide & 0x7fff) << 13) * 0x1p112f;
}
INLINE Vector<u16, LANES> to_halves(Floats x) {
    Words wide = reinterpret<Words>(x * 0x1p-112f);
    return convert<Vector<u16, LANES>>((wide >> 16 & 0x8000) | ((wide & 0x7fffffff) + 0x1000) >> 13);
}
#endif

// e^x to six digits, for x within +-80: a power of two, times the series of what is left.
template <int N> INLINE Vector<float, N> exponential(Vector<float, N> x) {
    auto biased = convert<Vector<int, N>>(x * 1.44269504f + 127.5f);
    auto r = x - convert<Vector<float, N>>(biased - 127) * 0.693147181f;
    auto series = 1 + r * (1 + r * (1 / 2.f + r * (1 / 6.f + r * (1 / 24.f + r * (1 / 120.f + r * (1 / 720.f))))));
    return series * reinterpret<Vector<float, N>>(biased << 23);
}

// ln x to five digits, for x > 0.
INLINE Quad logarithm(Quad x) {
    auto bits = reinterpret<Vector<int, 4>>(x);
    auto power = (bits - 0x3f3504f3) >> 23;  // leaves a mantissa between sqrt(1/2) and sqrt(2)
    Quad mantissa = reinterpret<Quad>(bits - (power << 23));
    Quad r = (mantissa - 1) / (mantissa + 1);
    return convert<Quad>(power) * 0.693147181f + r * (2 + r * r * (2 / 3.f + r * r * (2 / 5.f)));
}

// 1 / sqrt(x) to five digits: a guess from the float's bits, and two steps of Newton's method. The instructions for it
// differ between makers, and a division is several times slower.
INLINE Floats inverse_root(Floats x) {
    Floats y = reinterpret<Floats>(0x5f375a86 - (reinterpret<Ints>(x) >> 1));
    Floats half = 0.5f * x;
    y *= 1.5f - half * y * y;
    return y * (1.5f - half * y * y);
}

// SplitMix64. Each piece of work seeds its own, so results do not depend on which thread does it.
struct Random {
    u64 state;
    u64 bits() {
        u64 z = state += 0x9e3779b97f4a7c15ull;
        z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9ull;
        z = (z ^ z >> 27) * 0x94d049bb133111ebull;
        return z ^ z >> 31;
    }
    float uniform() { return float(int(bits() >> 40)) * 0x1p-24f; }
    Quad uniform4() { return (convert<Quad>(reinterpret<Vector<u16, 4>>(bits())) + 0.5f) * 0x1p-16f; }
    u32 below(u32 limit) { return u32((bits() >> 32) * limit >> 32); }
};

}  // namespace kiln
