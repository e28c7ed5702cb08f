// Summing the chunks' gradients for a layer, always in the same order, and moving its weights.
// The twin is radiance/optimiser.py.
#pragma once
#include "backward.h"

namespace kiln {

// c (M, N) = a (M, K) b (K, N), in float32. If TRANSPOSED, `a` is given as (K, M).
template <int M, int K, int N, bool TRANSPOSED> STAGE void product(const float* a, const float* b, float* c) {
    constexpr int ROWS = 4;
    constexpr int WIDTH = N / LANES < REGISTERS / 8 ? N / LANES : REGISTERS / 8;  // half of the registers hold sums
    for (int column = 0; column < N; column += WIDTH * LANES) {
        for (int row = 0; row < M; row += ROWS) {
            Floats sums[ROWS][WIDTH] = {};
            for (int k = 0; k < K; k++)
                UNROLL for (int r = 0; r < ROWS; r++)
                    UNROLL for (int w = 0; w < WIDTH; w++)
                        sums[r][w] += a[TRANSPOSED ? k * M + row + r : (row + r) * K + k] *
                                      load<Floats>(b + k * N + column + w * LANES);
            UNROLL for (int r = 0; r < ROWS; r++)
                UNROLL for (int w = 0; w < WIDTH; w++) store(c + (row + r) * N + column + w * LANES, sums[r][w]);
        }
    }
}

// Bring the singular values of an (M, N) matrix near 1, by Newton-Schulz iteration.
template <int M, int N> STAGE void orthogonalise(float* x) {
    alignas(64) float next[M * N];
    if constexpr (M < N) {
        for (int i = 0; i < M * N; i++) next[i % N * M + i / N] = x[i];
        orthogonalise<N, M>(next);
        for (int i = 0; i < M * N; i++) x[i] = next[i % N * M + i / N];
    } else {
        alignas(64) float gram[N * N], square[N * N];
        Floats squares = 0;
        for (int i = 0; i < M * N; i += LANES) squares += load<Floats>(x + i) * load<Floats>(x + i);
        float scale = 1 / __builtin_sqrtf(total(squares) + TINY);
        for (int i = 0; i < M * N; i++) x[i] *= scale;
        for (int round = 0; round < MUON_ROUNDS; round++) {
            product<N, M, N, true>(x, x, gram);
            product<N, N, N, false>(gram, gram, square);
            for (int i = 0; i < N * N; i++) gram[i] = MUON_B * gram[i] + MUON_C * square[i];
            product<M, N, N, false>(x, gram, next);
            for (int i = 0; i < M * N; i++) x[i] = MUON_A * x[i] + next[i];
        }
    }
}

// By Muon, or by Adam if the layer is narrow.
template <class L> STAGE void update_layer(const TrainJob& job, int index, L& layer) {
    constexpr int SIZE = L::INPUTS * L::PADDED;
    constexpr int COUNT = L::INPUTS * L::OUTPUTS;
    constexpr bool ORTHOGONAL = L::OUTPUTS >= MUON_NARROWEST;
    alignas(64) float gradient[SIZE] = {}, change[COUNT];
    for (int chunk = 0; chunk < job.chunks; chunk++) {
        const float* part = job.chunk_results[chunk].weight_gradients[index];
        for (int i = 0; i < SIZE; i += LANES) store(gradient + i, load<Floats>(gradient + i) + load<Floats>(part + i));
    }
    if (L::OUTPUTS < L::PADDED)  // drop the padding
        for (int i = 0; i < COUNT; i++) gradient[i] = gradient[i / L::OUTPUTS * L::PADDED + i % L::OUTPUTS];
    const OptimiserState& optimiser = job.optimiser;
    float* weights = job.field.weights[index];
    float *means = optimiser.weight_means[index], *variances = optimiser.weight_variances[index];
    for (int i = 0; i < COUNT; i += LANES) {
        Floats g = load<Floats>(gradient + i);
        Floats mean = mix(g, load<Floats>(means + i), Floats(MEAN_BETA));
        Floats variance = mix(g * g + TINY, load<Floats>(variances + i), Floats(VARIANCE_BETA));
        mean = magnitude(mean) < 1e-20f ? Floats(0) : mean;  // subnormal numbers are slow
        store(means + i, mean);
        store(variances + i, variance);
        store(change + i, ORTHOGONAL ? mix(g, mean, Floats(MEAN_BETA)) : mean * inverse_root(variance));
    }
    if constexpr (ORTHOGONAL) orthogonalise<L::INPUTS, L::OUTPUTS>(change);
    float lr = optimiser.network_lr * (ORTHOGONAL ? MUON_LR_FACTOR : 1);
    float kept = 1 - optimiser.network_lr * optimiser.network_decay;
    for (int i = 0; i < COUNT; i++) weights[i] = weights[i] * kept - lr * change[i];
    layer.pack(weights);
}

}  // namespace kiln
