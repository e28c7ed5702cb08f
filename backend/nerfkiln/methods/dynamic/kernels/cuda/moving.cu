// The hash grid's kernels for a field that moves, and two more for each step: `pull_ties` before `apply_updates`, and
// `update_time_grids` after it.
#include "kernels.cu"

// The gradients of `tie_loss`. Each of the step's rays comes with a tie, which its jitter picks.
KERNEL(TRACE_THREADS, 2) pull_ties(const __grid_constant__ Job job) {
    const Moving& moving = job.moving;
    int rays = rays_in_step(job);
    for (int first = warp_in_grid() * TILE; first < rays; first += warps_in_grid() * TILE) {
        TrainingRay ray;
        bool is_real = draw_ray(job, first + lane() % TILE, ray) && first + lane() % TILE < rays;
        int row = min(int(ray.walk.jitter * moving.tie_count), moving.tie_count - 1);
        const Quad* tie = (const Quad*)(moving.ties + TIE_COLUMNS * row);  // the point, its anchor and the slack
        Quad start = to_rest(job, tie[1]), free = to_rest(job, tie[1] + tie[2]) - start;
        Quad miss = to_rest(job, tie[0]) - (tie[1].w < 0 ? tie[1] : start);
        miss = miss - dot3(miss, free) / (dot3(free, free) + 1e-12f) * free;
        float weight = moving.tie_weight * (tie[1].w < 0 ? 1 : FLOW_TIE_SHARE);
        float pull = weight * rsqrtf(dot3(miss, miss) + TIE_SOFTNESS * TIE_SOFTNESS);
        if (is_real) push_offsets(job, tie[0], pull * miss);
    }
}

KERNEL(UPDATE_THREADS, 2) update_time_grids(const __grid_constant__ Job job) {
    __shared__ u8 lines[UPDATE_WARPS][SPAN];
    update_time_grid(job, job.moving.offsets, lines[warp()]);
    update_time_grid(job, job.moving.changes, lines[warp()]);
}
