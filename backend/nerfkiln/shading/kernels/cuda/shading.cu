// The shader's kernels. A training step is `learn_from_points` and then `apply_updates`.
//
// The networks run on the tensor cores, whose tiles spread a point over four lanes. The lighting is the CPU's own code,
// which wants a point whole in one lane. So the outputs are gathered, and their gradients dealt out again.
#include "gradients.h"
#include "point_loss.h"
#include "update.h"

namespace kiln {

static_assert(MATERIAL == TILE && COLOUR_OUTPUTS == TILE);

// Lanes r and 16 + r receive one of the four quads of row r.
INLINE Quad quad_of_row(Sums sums, int quad) {
    int holder = lane() % 8 * 4 + quad;
    Quad upper = from_lane4(sums.rows[0], holder), lower = from_lane4(sums.rows[1], holder);
    return lane() % TILE < 8 ? upper : lower;
}

// Or all four, as a struct.
template <class Row> INLINE Row gathered(Sums sums) {
    return {quad_of_row(sums, 0), quad_of_row(sums, 1), quad_of_row(sums, 2), quad_of_row(sums, 3)};
}

// The inverse of that, with each value times `scale`.
template <class Row> INLINE Sums dealt(const Row& row, float scale) {
    const auto& [first, second, third, fourth] = row;
    Sums sums = {};
    auto deal = [&](int i, Quad quad) {
        UNROLL for (int half = 0; half < 2; half++) {
            Quad received = from_lane4(quad, row_of_lane(half));
            if (quarter() == i) sums.rows[half] = scale * received;
        }
    };
    deal(0, first);
    deal(1, second);
    deal(2, third);
    deal(3, fourth);
    return sums;
}

INLINE const Pose* pose_at(const Pose* poses, int index) { return IS_CARRIED ? poses + index : nullptr; }

// The second network's last inputs, if the points are carried. The lane's own pose is at `index`.
INLINE void load_cues(const Pose* poses, int index, int first_lane, Activations& found) {
    static_assert(CUES == TILE);
    auto cues_of = [&](int half) {
        return *(const Halves*)poses[from_lane(index, first_lane + row_of_lane(half))].cues[quarter()];
    };
    if constexpr (IS_CARRIED) found.inputs.tiles[input_tiles(COLOUR_IN) - 1] = join(cues_of(0), cues_of(1));
}

// These two run a network for the points of sixteen lanes from `first_lane` on.
INLINE Sums find_materials(const Job& job, const StoredTile* ahead, const Level* levels, Quad point, int first_lane,
                           Activations& found) {
    found.features = encode(job, levels, point, first_lane);
    return found.run_first(ahead);
}

// They are yet to be activated.
INLINE Sums find_responses(const StoredTile* ahead, Sums materials, Quad direction, const Pose* poses, int index,
                           int first_lane, Activations& found) {
    Quad view = view_of(quad_of_row(materials, 0), direction, pose_at(poses, index));
    load_cues(poses, index, first_lane, found);
    auto inputs_of = [&](int half) {
        Quad own = from_lane4(view, first_lane + row_of_lane(half));
        Halves inputs = harmonics_of_lane(own);
        if (quarter() == 0) inputs.xy = (inputs.xy & 0xffff0000u) | to_halves(own.w, 0);
        return inputs;
    };
    found.run_second(ahead, join(inputs_of(0), inputs_of(1)));
    return forward<COLOUR_OUT>(ahead, found.second, 0);
}

// A lane for each point: the networks take two turns, and the lighting one.
INLINE Quad colour_of(const Job& job, const SharedField& field, Quad point, Quad direction, const Pose* poses,
                      int index, Material& material) {
    struct {
        Sums materials, responses;
    } earlier, later = {};
    for (int first_lane = 0; first_lane < WARP; first_lane += TILE) {
        earlier = later;
        Activations found;
        Quad moved = point;
        for (int round = 0; round <= job.settle; round++) {
            if (round) moved = settled(point, direction, quad_of_row(later.materials, 0), job.shell);
            later.materials = find_materials(job, field.weights, field.levels, moved, first_lane, found);
        }
        later.responses = find_responses(field.weights, later.materials, direction, poses, index, first_lane, found);
    }
    material = gathered<Material>(earlier.materials);
    Material later_material = gathered<Material>(later.materials);
    Response response = gathered<Response>(earlier.responses), later_response = gathered<Response>(later.responses);
    if (lane() >= TILE) {
        material = later_material;
        response = later_response;
    }
    response.activate();
    Lighting lighting;
    const Pose* pose = pose_at(poses, index);
    lighting.find(job.maps, posed(material, pose), response, direction, pose);
    return lighting.colour;
}

// Draw the step's point of this number, and its height above the surface in shells. Returns its index.
INLINE int draw_point(const Job& job, int number, float& height) {
    Random random = {Random{job.seed ^ (u64(job.step_number) << 32 | u32(number / RUN))}.bits(0)};
    int within = number % RUN;
    height = random.uniform(1 + 2 * within) - random.uniform(2 + 2 * within);  // most points stay near the surface
    return (random.below(0, job.truth_count) + within) % job.truth_count;
}

// Sixteen points from the step's `first` on, forward and backward. Returns the squared error of the lane's own.
// The whole block must call this, each warp with its own `first`.
INLINE float learn_from_tile(const Job& job, Staging* staging, int first, NetworkGradients& gradients) {
    const PackedNetwork& network = *(const PackedNetwork*)job.network;
    float height, scale = job.gradient_scale;
    int index = draw_point(job, first + lane() % TILE, height);
    SurfacePoint truth = ((const SurfacePoint*)job.truths)[index];
    const Pose *poses = (const Pose*)job.true_poses, *pose = pose_at(poses, index);
    if constexpr (IS_CARRIED) height = pose->hole();
    Quad point = truth.lifted(job.shell * height);
    Activations found;
    Sums materials = find_materials(job, network.ahead, (const Level*)job.levels, point, 0, found);
    Response response =
        gathered<Response>(find_responses(network.ahead, materials, truth.direction(), poses, index, 0, found));
    Material material = posed(gathered<Material>(materials), pose);
    response.activate();

    // The lighting needs all the registers, so two layers' activations wait in shared memory meanwhile.
    Staging& own = staging[warp()];
    UNROLL for (int i = 0; i < HIDDEN_TILES; i++) {
        own.layer.inputs[i].store(found.first.tiles[i]);
        own.layer.gradients[i].store(found.second.tiles[i]);
    }
    __syncwarp();  // or the compiler would keep them in registers all the same
    Material from_light;
    Response at_response;
    float squared_error = light_gradients(job.loss, job.maps, truth, pose, material, response, from_light, at_response);
    Sums from_passes = dealt(passes_gradient(job.loss, truth, pose, height, material), scale);
    Sums at_material = combined(1, from_passes, 1, dealt(from_light, scale));
    Strip<GEOMETRY_TILES> clean_geometry = {{saturated(from_passes)}};
    Tile at_responses = saturated(dealt(at_response, scale));
    UNROLL for (int i = 0; i < HIDDEN_TILES; i++) {
        found.first.tiles[i] = own.layer.inputs[i].load();
        found.second.tiles[i] = own.layer.gradients[i].load();
    }
    load_cues(poses, index, 0, found);  // again, which spares their registers too
    Hidden whole = gradients.add(network.back, staging, found, at_responses, at_material);

    // Each level gets all of the passes' gradient, but only its share of the light's.
    Hidden clean = backward_hidden<DENSITY_OUT>(network.back, clean_geometry, found.hidden);
    float transmissions[2];
    UNROLL for (int half = 0; half < 2; half++) transmissions[half] = from_lane4(truth.tilt(), row_of_lane(half)).w;
    UNROLL for (int i = 0; i < FEATURE_TILES; i++) {
        Sums of_whole = backward<DENSITY_IN>(network.back, whole, i);
        Sums pulls = backward<DENSITY_IN>(network.back, clean, i);
        UNROLL for (int half = 0; half < 2; half++) {
            float share = light_share(job.loss, level_of_lane(i), transmissions[half]);
            pulls.rows[half] = mix(pulls.rows[half], of_whole.rows[half], share);
        }
        own.store_pulls(i, pulls, 1 / scale);
    }
    __syncwarp();
    scatter(job, own.pulls, point, TILE);
    __syncwarp();  // the next tile will be staged over the pulls
    return squared_error;
}

}  // namespace kiln

using namespace kiln;

KERNEL(RENDER_THREADS, 2) shade_points(const __grid_constant__ Job job) {
    __shared__ SharedField field;
    field.fill(job);
    for (i64 first = i64(warp_in_grid()) * WARP; first < job.count; first += warps_in_grid() * WARP) {
        i64 index = min(first + lane(), job.count - 1);  // the last fills the warp
        Material material;
        Quad point = load3(job.points + 3 * index), direction = load3(job.directions + 3 * index);
        Quad colour = colour_of(job, field, point, direction, (const Pose*)job.poses, int(index), material);
        if (first + lane() < job.count) {
            ((Quad*)job.colours)[index] = colour;
            if (job.materials) ((Material*)job.materials)[index] = material;
        }
    }
}

// The batch is a whole number of blocks' tiles.
KERNEL(BACKWARD_THREADS, 1) learn_from_points(const __grid_constant__ Job job) {
    __shared__ Staging staging[BACKWARD_WARPS];
    constexpr int ROWS = BACKWARD_WARPS * TILE;
    NetworkGradients gradients = {};
    float squared_error = 0;
    for (int first = blockIdx.x * ROWS; first < job.batch; first += gridDim.x * ROWS)
        squared_error += learn_from_tile(job, staging, first + warp() * TILE, gradients);
    gradients.hand_in(job, 1 / job.gradient_scale);
    squared_error = total<TILE>(squared_error);
    if (lane() == 0) atomicAdd(job.squared_error, double(squared_error));
}

KERNEL(UPDATE_THREADS, 2) apply_updates(const __grid_constant__ Job job) {
    __shared__ UpdateSpace space;
    update_all(job, space);
}
