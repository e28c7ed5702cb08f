// The shader's two operations: colouring points, and steps of training. The twins are in shading/shader.py.
#pragma once
#include "point_loss.h"
#include "update.h"

namespace kiln {

// The forward pass of up to BAND points, as one thread keeps it.
struct Band {
    PointTile points[BAND / TILE];
    Quad directions[BAND];
    const Pose* poses[BAND];  // if they are carried
    alignas(64) Value features[BAND][ENCODED], hidden[BAND][HIDDEN], inputs[BAND][GEOMETRY + HARMONICS];
    alignas(64) Value first[BAND][HIDDEN], second[BAND][HIDDEN];
    alignas(64) float geometry[BAND][GEOMETRY];
    alignas(64) Response responses[BAND];

    const Material& material(int row) const { return *(const Material*)geometry[row]; }
    const Pose* pose(int row) const { return IS_CARRIED ? poses[row] : nullptr; }
};

struct ShadingSpace : Band {
    BandGradients gradients;
    alignas(64) float at_geometry[BAND][GEOMETRY], from_passes[BAND][GEOMETRY];
};

// The first network, for the points of a whole band.
STAGE void find_materials(const HashGrid& field, Band& band) {
    const Network& network = *field.network;
    encode<true>(field, band.points, BAND / TILE, band.features[0]);
    forward_hidden(network.density_in, band.features[0], BAND, band.hidden[0]);
    forward(network.density_out, band.hidden[0], BAND, [&](int row, int column, Floats sums) {
        store(band.geometry[row] + column, sums);
        store(band.inputs[row] + column, narrow(sums));
    });
}

// The second.
STAGE void find_responses(const HashGrid& field, Band& band) {
    const Network& network = *field.network;
    for (int row = 0; row < BAND; row++) {
        Quad view = view_of(band.material(row).normal, band.directions[row], band.pose(row));
        Value* inputs = band.inputs[row] + GEOMETRY;
        write_harmonics(view, inputs);
        inputs[0] = narrow(Floats(view.w))[0];
        if constexpr (IS_CARRIED) {
            UNROLL for (int i = 0; i < CUES; i += LANES) {
                auto cues = load<Vector<u16, LANES>>(band.poses[row]->cues + i / 4);
                store(inputs + HARMONICS - CUES + i, narrow(from_halves(cues)));
            }
        }
    }
    forward_hidden(network.colour_in, band.inputs[0], BAND, band.first[0]);
    forward_hidden(network.colour_middle, band.first[0], BAND, band.second[0]);
    forward(network.colour_out, band.second[0], BAND, [&](int row, int column, Floats sums) {
        store((float*)(band.responses + row) + column, sums);
    });
    for (Response& response : band.responses) response.activate();
}

STAGE void shade_points(ShadeJob& job, const Worker& worker) {
    Band& band = *(ShadingSpace*)worker.workspace;
    drain(worker, (job.count + BAND - 1) / BAND, [&](i64 task) {
        auto index = [&](int row) { return lesser(task * BAND + row, job.count - 1); };  // the last fills the band
        for (int row = 0; row < BAND; row++) {
            band.points[row / TILE].set(row % TILE, load3(job.points + 3 * index(row)));
            band.directions[row] = load3(job.directions + 3 * index(row));
            if constexpr (IS_CARRIED) band.poses[row] = (const Pose*)job.poses + index(row);
        }
        if (job.settle) {
            find_materials(job.field, band);
            for (int row = 0; row < BAND; row++) {
                PointTile& tile = band.points[row / TILE];
                Quad point = tile.get(row % TILE);
                tile.set(row % TILE, settled(point, band.directions[row], band.material(row).normal, job.shell));
            }
        }
        find_materials(job.field, band);
        find_responses(job.field, band);
        for (int row = 0; row < BAND && task * BAND + row < job.count; row++) {
            Lighting lighting;
            const Pose* pose = band.pose(row);
            lighting.find(job.maps, posed(band.material(row), pose), band.responses[row], band.directions[row], pose);
            ((Quad*)job.colours)[index(row)] = lighting.colour;
            if (job.materials) ((Material*)job.materials)[index(row)] = band.material(row);
        }
    });
}

// The loss's gradients, for a band whose true points are `truths`, lifted by `heights`. Returns its error.
STAGE float light_backward(const ShadingJob& job, ShadingSpace& work, const SurfacePoint* const* truths,
                           const float* heights) {
    float squared_error = 0;
    for (int row = 0; row < BAND; row++) {
        const Material material = posed(work.material(row), work.pose(row));
        alignas(64) Response at_response;
        squared_error += light_gradients(job.loss, job.maps, *truths[row], work.pose(row), material, work.responses[row],
                                         *(Material*)work.at_geometry[row], at_response);
        *(Material*)work.from_passes[row] =
            passes_gradient(job.loss, *truths[row], work.pose(row), heights[row], material);
        for (int i = MATERIAL; i < GEOMETRY; i++) work.at_geometry[row][i] = work.from_passes[row][i] = 0;
        UNROLL for (int i = 0; i < COLOUR_OUTPUTS; i += LANES)
            store(work.gradients.narrow_rows + row * COLOUR_OUTPUTS + i,
                  narrow(load<Floats>((float*)&at_response + i)));
    }
    return squared_error;
}

// The features' gradients hold the whole loss. Leave each level only its share of the light's part.
STAGE void keep_noise_out(const ShadingJob& job, ShadingSpace& work, const SurfacePoint* const* truths,
                          GradientTile* tiles) {
    const Network& network = *job.field.network;
    Value *thin = work.gradients.narrow_rows, *wide = work.gradients.wide_rows[0];
    for (int i = 0; i < BAND * GEOMETRY; i += LANES)
        store(thin + i, narrow(load<Floats>((float*)work.from_passes + i)));
    backward_hidden(network.density_out, thin, BAND, [&](int row) { return work.hidden[row]; }, wide);
    backward<ENCODED>(network.density_in, wide, BAND, [&](int row, int column, Floats sums) {
        float transmission = truths[row]->transmission();
        UNROLL for (int i = 0; i < LANES / 4; i++) {
            Quad& whole = tiles[u32(row) / TILE].features[column / 4 + i][u32(row) % TILE];
            whole = mix(quad_of(sums, i), whole, light_share(job.loss, column / 4 + i, transmission));
        }
    });
}

STAGE void run_chunk(const ShadingJob& job, int chunk, Random random, ShadingSpace& work) {
    Gradients& result = job.update.gradients[chunk];
    const SurfacePoint* truths[CHUNK];
    auto pose_of = [&](int i) { return (const Pose*)job.poses + (truths[i] - (const SurfacePoint*)job.points); };
    for (int i = 0, at = 0; i < CHUNK; i++) {
        at = i % RUN ? (at + 1) % job.count : random.below(job.count);
        __builtin_prefetch(truths[i] = (const SurfacePoint*)job.points + at);
        __builtin_prefetch(&truths[i]->halves[3]);
        if constexpr (IS_CARRIED) {
            __builtin_prefetch(pose_of(i));
            __builtin_prefetch(&pose_of(i)->cues[CUES / 4 - 1]);
        }
    }
    result.begin(*job.field.network, CHUNK);
    for (int first = 0; first < CHUNK; first += BAND) {
        float heights[BAND];
        for (int row = 0; row < BAND; row++) {
            const SurfacePoint& truth = *truths[first + row];
            Quad draws = random.uniform4();
            heights[row] = draws.x - draws.y;  // most points stay near the surface
            if constexpr (IS_CARRIED) {
                work.poses[row] = pose_of(first + row);
                heights[row] = work.poses[row]->hole();
            }
            work.points[row / TILE].set(row % TILE, truth.lifted(job.shell * heights[row]));
            work.directions[row] = truth.direction();
        }
        find_materials(job.field, work);
        find_responses(job.field, work);
        job.squared_errors[chunk] += light_backward(job, work, truths + first, heights);
        for (int tile = 0; tile < BAND / TILE; tile++) result.tiles[first / TILE + tile].points = work.points[tile];
        auto row_of = [&](int row) {
            return Activations{work.features[row], work.hidden[row], work.inputs[row], work.first[row],
                               work.second[row]};
        };
        auto with_material = [&](int row, int column, Floats sums) {
            return sums + load<Floats>(work.at_geometry[row] + column) + load<Floats>(work.from_passes[row] + column);
        };
        backward_band(*job.field.network, work.gradients, first, BAND, row_of, with_material, result);
        keep_noise_out(job, work, truths + first, result.tiles + first / TILE);
    }
}

STAGE void train_shader(ShadingJob& job, const Worker& worker) {
    auto run = [&](int chunk, Random random) { run_chunk(job, chunk, random, *(ShadingSpace*)worker.workspace); };
    take_steps(job.update, worker, run, [] {});
}

}  // namespace kiln
