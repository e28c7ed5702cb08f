// Summing the chunks' gradients, always in the same order, and moving the table's entries and the layers' weights.
// The twins are `update_table` in radiance/kernels/reference.py, and radiance/optimiser.py.
#pragma once
#include "gradients.h"
#include "tasks.h"

namespace kiln {

constexpr int LINE = 4;  // entries in a cache line of the gradient
// A task owns one part of a level. So that it needs no branch, it adds what belongs to other parts to spare entries
// after its own: an edge for each of a cell's four, in each lane.
constexpr int SPARE_ENTRIES = 2 * 4 * LANES;
constexpr int FLAGS_A_WORD = 64;  // that `nonzero_bits` reads at once

// A thread's gradient for entries `first` to `first + count` of one level, and a flag for each line of it that is not
// zero. The line before it is spare too, for edges that only end in the part.
struct TablePart {
    int first, count;
    Quad* gradient;
    u8* touched;
};

// A thread's scratch is a spare line, room for the largest level, the spare entries, a line of margin, and the flags.
INLINE int quads_before_flags(const HashGrid& field) {
    int largest = 0;
    for (int i = 0; i < LEVELS; i++) largest = greater(largest, field.levels[i].entries);
    return LINE + largest + SPARE_ENTRIES + LINE;
}

STAGE void measure_table_scratch(UpdateJob& job) {
    int quads = quads_before_flags(job.field);
    job.table_scratch_quads = quads + round_up(quads / LINE, FLAGS_A_WORD) / sizeof(Quad);
}

// Where a tile's gradients go on one level, and in what shares.
struct Destinations {
    alignas(64) u32 edges[4][TILE];  // counted from the spare line before the part
    alignas(64) float shares[4][TILE], x[TILE];
    const Quad* at_features;

    void find(const Level& level, const TablePart& part, const PointTile& points) {
        u32 end = LINE + part.count;
        Words spare = 2 * convert<Words>(lane_numbers()) + end;
        UNROLL for (int first = 0; first < TILE; first += LANES) {
            Cells cells = find_cells(level, points, first);
            store(x + first, cells.x);
            UNROLL for (int e = 0; e < 4; e++) {
                Words entry = cells.edges[e] + u32(LINE - part.first);
                store(edges[e] + first, entry < end ? entry : spare + u32(2 * e * LANES));
                store(shares[e] + first, (e & 1 ? cells.y : 1 - cells.y) * (e & 2 ? cells.z : 1 - cells.z));
            }
        }
    }
};

// Add every chunk's gradients to the part. Each tile's lines are fetched while the tile before it is added.
template <int EDGES> STAGE void scatter(const UpdateJob& job, int level_index, const TablePart& part) {
    const Level level = job.field.levels[level_index];
    Quad* gradient = part.gradient - LINE;
    u8* touched = part.touched - 1;
    Destinations buffers[2];
    Destinations *ready = nullptr, *next = buffers;
    auto add = [&](const Destinations& now, const Destinations& soon) {
        const Quad* at_features = now.at_features;
        _Pragma("clang loop unroll(disable)") for (int i = 0; i < TILE; i++) {
            Edge at_ends = share_out(at_features[i], now.x[i]);
            UNROLL for (int e = 0; e < EDGES; e++) prefetch_edge(gradient + soon.edges[e][i]);
            UNROLL for (int e = 0; e < EDGES; e++) {
                u64 entry = now.edges[e][i];
                store(gradient + entry, load<Edge>(gradient + entry) + now.shares[e][i] * at_ends);
                touched[entry / LINE] = touched[(entry + 1) / LINE] = 1;
            }
        }
    };
    for (int chunk = 0; chunk < job.chunks; chunk++) {
        const Gradients& result = job.gradients[chunk];
        for (const GradientTile* tile = result.tiles; tile < result.tiles + result.tile_count; tile++) {
            UNROLL for (u32 at = 0; at < sizeof(PointTile); at += 64) __builtin_prefetch((const char*)(tile + 1) + at);
            UNROLL for (int i = 0; i < TILE; i += LINE) __builtin_prefetch(tile->features[level_index] + i);
            next->find(level, part, tile->points);
            next->at_features = tile->features[level_index];
            if (ready) add(*ready, *next);
            ready = next;
            next = buffers + (next == buffers);
        }
    }
    if (ready) add(*ready, *ready);
    __builtin_memset(gradient, 0, LINE * sizeof(Quad));
    __builtin_memset(part.gradient + part.count, 0, SPARE_ENTRIES * sizeof(Quad));
    __builtin_memset(part.touched + part.count / LINE, 0, SPARE_ENTRIES / LINE);
}

// RMSprop on the touched lines, which also returns the part's gradient to zero.
STAGE void apply_to_table(const UpdateJob& job, i64 first_entry, const TablePart& part) {
    // Many touched lines are listed first, so that each can be fetched some way ahead of its turn.
    constexpr int LISTED = 4096, AHEAD = 24;
    u16* values = job.field.table + 4 * first_entry;
    float* variances = job.table_variance + first_entry;
    float* gradients = (float*)part.gradient;
    const float lr = job.table_lr, beta = job.table_beta;
    const float clip = job.table_clip, decay = job.table_decay;
    int line_count = part.count / LINE;
    for (int line = 0; line < line_count;) {
        u32 offsets[LISTED + FLAGS_A_WORD + AHEAD];  // in floats
        u32 count = 0;
        for (; line < line_count && count < LISTED; line += FLAGS_A_WORD) {
            u64 bits = nonzero_bits(part.touched + line);
            store(part.touched + line, Vector<u8, FLAGS_A_WORD>(0));
            for (; bits; bits &= bits - 1) offsets[count++] = (line + __builtin_ctzll(bits)) * 4 * LINE;
        }
        for (int i = 0; i < AHEAD; i++) offsets[count + i] = 0;
        for (u32 i = 0; i < count; i++) {
            u32 soon = offsets[i + AHEAD];
            __builtin_prefetch(values + soon, 1);
            __builtin_prefetch(variances + soon / 4, 1);
            __builtin_prefetch(gradients + soon, 1);
            UNROLL for (u32 at = offsets[i], piece = 0; piece < 4 * LINE; piece += LANES, at += LANES) {
                Floats gradient = load<Floats>(gradients + at);
                Floats square = quad_means(gradient * gradient);
                Floats variance = spread_over_quads(variances + at / 4);
                variance += square > 0 ? (1 - beta) * (square + TINY - variance) : Floats(0);
                Floats change = clamp(gradient * inverse_root(variance + TINY), -clip, clip);
                Floats value = from_halves(load<Vector<u16, LANES>>(values + at));
                change += square > 0 ? decay * value : Floats(0);
                store(values + at, to_halves(value - lr * change));
                store_quad_firsts(variances + at / 4, variance);
                store(gradients + at, Floats(0));
            }
        }
    }
}

STAGE void update_table(const UpdateJob& job, int level_index, int part_index, Quad* scratch) {
    const Level& level = job.field.levels[level_index];
    int size = round_up((level.entries + job.table_parts - 1) / job.table_parts, LINE);
    TablePart part = {part_index * size, lesser(size, level.entries - part_index * size), scratch + LINE};
    if (part.count <= 0) return;
    part.touched = (u8*)(scratch + quads_before_flags(job.field));
    (level.is_plane() ? scatter<2> : scatter<4>)(job, level_index, part);
    apply_to_table(job, level.first + part.first, part);
}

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
template <class L> STAGE void update_layer(const UpdateJob& job, int index, L& layer) {
    constexpr int SIZE = L::INPUTS * L::PADDED;
    constexpr int COUNT = L::INPUTS * L::OUTPUTS;
    constexpr bool ORTHOGONAL = L::OUTPUTS >= MUON_NARROWEST;
    alignas(64) float gradient[SIZE] = {}, change[COUNT];
    for (int chunk = 0; chunk < job.chunks; chunk++) {
        const float* part = job.gradients[chunk].weights[index];
        for (int i = 0; i < SIZE; i += LANES) store(gradient + i, load<Floats>(gradient + i) + load<Floats>(part + i));
    }
    if (L::OUTPUTS < L::PADDED)  // drop the padding
        for (int i = 0; i < COUNT; i++) gradient[i] = gradient[i / L::OUTPUTS * L::PADDED + i % L::OUTPUTS];
    float* weights = job.field.weights[index];
    float *means = job.weight_means[index], *variances = job.weight_variances[index];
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
    float lr = job.network_lr * (ORTHOGONAL ? MUON_LR_FACTOR : 1);
    float kept = 1 - job.network_lr * job.network_decay;
    for (int i = 0; i < COUNT; i++) weights[i] = weights[i] * kept - lr * change[i];
    layer.pack(weights);
}

// A step is its chunks, all independent, and then its updates, all independent. The slowest updates come first: the
// table's levels from fine to coarse, then the layers, and last `report()`. `run_chunk(chunk, random)` fills a
// row of `job.gradients`. Before them all come a program's `own_updates`, each a call of `run_own(number)`.
template <class RunChunk, class Report, class RunOwn = void (*)(int)>
INLINE void take_steps(const UpdateJob& job, const Worker& worker, RunChunk run_chunk, Report report,
                       int own_updates = 0, RunOwn run_own = nullptr) {
    int table_tasks = LEVELS * job.table_parts;
    int step_tasks = job.chunks + own_updates + table_tasks + LAYERS + 1;
    auto needs = [&](i64 task) { return task - task % step_tasks + (task % step_tasks < job.chunks ? 0 : job.chunks); };
    drain(worker, i64(job.steps) * step_tasks, needs, [&](i64 task) {
        int within = int(task % step_tasks), update = within - job.chunks - own_updates;
        if (within < job.chunks) {
            u64 step = job.first_step + task / step_tasks;
            run_chunk(within, Random{Random{job.seed ^ (step << 32 | u64(within) << 20)}.bits()});
        } else if (update < 0) {
            run_own(within - job.chunks);
        } else if (update < table_tasks) {
            int level = LEVELS - 1 - update / job.table_parts;
            update_table(job, level, update % job.table_parts, job.table_scratch[worker.number]);
        } else if (int index = update - table_tasks; index < LAYERS) {
            with_layer(*job.field.network, index, [&](auto& layer) { update_layer(job, index, layer); });
        } else {
            report();
        }
    });
}

}  // namespace kiln
