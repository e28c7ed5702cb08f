// Keeping the occupancy grid in step with the field, and finding from it how far a ray may leap.
#pragma once
#include "field.h"
#include "marching.h"
#include "motion.h"

namespace kiln {

// Probe a tile of this turn's candidates, each at a random point. Returns how many were due.
// The twin is `StillOccupancy.refresh` in radiance/occupancy.py.
INLINE int refresh_tile(const Job& job, const SharedField& field, int first) {
    bool is_real = lane() < TILE && first + lane() < job.count;
    int number = is_real ? first + lane() : first, candidate = number * REFRESH_SLICES + job.turn % REFRESH_SLICES;
    int cell = int(job.candidates[candidate]);
    bool has_waited = (number + job.turn / REFRESH_SLICES) % job.empty_probe_interval == 0;
    bool is_due = is_real && (has_waited || job.occupied[cell]);
    u32 due = ballot(is_due);
    if (!due) return 0;
    Random random = {job.seed};
    Quad corner = {float(cell / GRID / GRID), float(cell / GRID % GRID), float(cell % GRID), 0};
    Quad within = {random.uniform(3 * number), random.uniform(3 * number + 1), random.uniform(3 * number + 2), 0};
    Quad point = (is_due ? 1.f / GRID : 0) * (corner + within);
    Sums geometry = find_geometry(field.weights, encode_samples(job, field.levels, point, 0));
    float density = to_density(job, raw_density_of_row(geometry), point);
    if (is_due) {
        float peak = fmaxf(job.peaks[candidate] * job.occupancy_decay, fminf(density, job.peak_ceiling));
        int block = cell_number((1.f / GRID) * corner, COARSE);
        if (job.hit_mask[cell] || job.hit_mask[CELLS + block]) peak = fmaxf(peak, HIT_PEAK * *job.threshold);
        job.peaks[candidate] = peak;
        job.hit_mask[cell] = 0;
        job.occupied[cell] = peak >= *job.threshold;
    }
    return __popc(due);
}

// In cells. Finding it costs in proportion, and a ray crosses the whole grid in eight such leaps.
constexpr int MOST_CLEARANCE = 16;

// A cell's empty_reach is its distance from the nearest occupied one, along the axis where that is most.
// One pass for each axis finds it exactly.
INLINE void spread_clearance(const Job& job, int cell) {
    int stride = job.pass_axis == 0 ? GRID * GRID : job.pass_axis == 1 ? GRID : 1, along = cell / stride % GRID;
    auto before = [&](int offset) -> int {
        int value = job.pass_input[cell + offset * stride];
        return job.pass_axis ? value : value ? 0 : MOST_CLEARANCE;
    };
    int least = before(0);
    for (int reach = 1; reach < least; reach++) {
        int nearer = min(before(-min(reach, along)), before(min(reach, GRID - 1 - along)));
        least = min(least, max(nearer, reach));
    }
    job.pass_output[cell] = u8(least);
}

}  // namespace kiln
