"""How to train, chosen from the amount of work that the budget allows and never from the scene's name.

The values were found by trial, for the best held-out PSNR at each budget. Lengths are in sides of the inner cube.
"""

import math
from dataclasses import dataclass, field

_BYTES_A_SAMPLE = 3000  # of a step's activations and gradients, in torch
_MEMORY_SHARE = 1 / 4  # of what is free, for those
_BATCH = 8192  # samples, at first. Small batches learn more from each sample
_GPU_WIDENING = 8  # only a large batch keeps a GPU's cores busy
_FEWEST_STEPS_A_REFRESH = 16
# Huber's loss spares a model the highlights that it cannot learn. On noisy light it would clip the bright pixels that
# make up the mean, so there its delta grows with the noise.
_CLEAN_DELTA, _DELTA_OVER_NOISE, _LARGEST_DELTA = 0.2, 20.0, 5.0
_TEXTURE_NOISE = 0.07  # what fine texture alone may measure
_ROUGH_DEPTH_WEIGHT = 0.001  # enough to settle a wall, and so little that it yields to what the colours show


@dataclass(frozen=True)
class Workload:
    """What is known before training."""

    work: float  # samples that the budget should allow
    detail: float  # training pixels across the inner cube
    unbounded: bool
    exact_depth: bool
    on_gpu: bool
    free_bytes: int
    options: dict[str, str] = field(default_factory=dict)  # the method's own, as the user typed them
    shape_only: bool = False
    noise: float = 0.0  # see `TrainingViews.noise`
    rough_depth: bool = False  # another tool measured some
    views: int = 1
    moments: int = 1  # the different times that they show
    frame_detail: float = 0.0  # pixels across a view

    def by_work(self, *values: float) -> float:
        """Interpolate geometrically between values for 3, 30, 300 and 3,000 million samples.

        On two cores, those are about a second, ten seconds, two minutes and twenty.
        """
        position = min(max(math.log10(max(self.work, 1) / 3e6), 0), len(values) - 1)
        low = min(int(position), len(values) - 2)
        return float(values[low] * (values[low + 1] / values[low]) ** (position - low))


@dataclass(frozen=True, kw_only=True)
class Rates:
    """How far a step moves, and on how much evidence. A `fraction` is the share of the budget that is spent."""

    # Samples in a step. The batch grows, which averages away noise as the model nears its best.
    first_batch: int
    last_batch: int
    table_lr: float
    network_lr: float

    # The learning rates rise, hold, and then fall in a straight line.
    warm_up_steps: int = 20
    hold_lr_until: float = 0.4  # a fraction
    last_lr_share: float = 0.02
    # The optimisers.
    table_beta: float = 0.99  # RMSprop's
    table_clip: float = 3.0  # of a normalised gradient: an entry that is seldom touched has a poor variance
    table_decay: float = 0.0  # of the entries that a step touches; it clears what hash collisions leave
    own_decays: dict[str, float] = field(default_factory=dict)  # in its place, for the tables of these names
    network_decay: float = 0.0
    muon: bool = False  # for the wide layers, in place of Adam. Fused kernels always use it

    def batch(self, fraction: float) -> int:
        return round(self.first_batch * (self.last_batch / self.first_batch) ** fraction)

    def lr_scale(self, fraction: float, steps: int) -> float:
        """For a burst that starts after `steps`. The first runs at 40% of the rates."""
        falling = max(fraction - self.hold_lr_until, 0) / (1 - self.hold_lr_until)
        return min(0.4 + steps / self.warm_up_steps, 1) * (1 - falling * (1 - self.last_lr_share))


@dataclass(frozen=True, kw_only=True)
class Recipe(Rates):
    """All that a ray-marched method adds."""

    # Marching. Long steps find the shape cheaply, and short ones then sharpen it.
    first_step_length: float
    last_step_length: float
    occupancy_threshold: float  # the density below which a cell is emptied

    render_step_share: float = 0.5  # of the step length. Training's jitter covers the space between; a picture has none
    shorten_until: float = 0.6  # the fraction at which the last step length is reached
    min_transmittance: float = 0.02  # a ray ends below this, since what lies behind can hardly change its colour

    # Russian roulette, in fused kernels: what survives counts for more.
    shading_roulette: float = 0.03  # a sample of less weight gets a colour only by chance
    backward_roulette: float = 0.5  # one with less than this share of the mean gradient goes backward only by chance
    clear_thickness: float = 0.0  # optical. After a thinner sample, the CPU's fused kernels leave the next one out

    # Drawing pixels.
    importance_share: float = 0.7  # of the rays, that go where the error is; the rest are spread evenly
    clear_share: float = 0.0  # if not 0, the share of its draws that a block with nothing in it gets from the start
    error_beta: float = 0.7  # how much of its error a block of pixels keeps when one of its rays reports

    # The losses.
    huber_delta: float = _CLEAN_DELTA
    depth_weight: float = 0.0
    distortion_weight: float = 0.0
    damping_distance: float = 0.0  # samples nearer than this to a camera learn less, so that no floaters grow there
    nearness_weight: float = 0.0  # of the penalty on the weight of those same samples
    revival_weight: float = 0.0

    # The occupancy grid.
    occupancy_decay: float = 0.7  # of a cell's peak density, at each probe
    occupancy_ceiling: float = 8.0  # thresholds: a peak is held to this, so that a cell that empties is soon dropped
    empty_probe_interval: int = 1  # an empty cell is probed on only one in so many of its turns
    refresh_share: float = 0.06  # of all samples, that the probes may take
    refresh_growth: float = 2  # steps by which each wait for a refresh may exceed the one before

    def step_length(self, fraction: float) -> float:
        shortening = self.last_step_length / self.first_step_length
        return self.first_step_length * shortening ** min(fraction / self.shorten_until, 1)

    def steps_between_refreshes(self, cost: int, refreshes: int, fraction: float) -> int:
        """Often at first, while the grid is emptying; then as often as a small share of the samples pays for."""
        affordable = max(cost / (self.refresh_share * self.batch(fraction)), _FEWEST_STEPS_A_REFRESH)
        return round(min(affordable, _FEWEST_STEPS_A_REFRESH + self.refresh_growth * refreshes))


def default_recipe(workload: Workload) -> Recipe:
    by_work, widening = workload.by_work, _GPU_WIDENING if workload.on_gpu else 1
    largest_batch = max(int(workload.free_bytes * _MEMORY_SHARE / _BYTES_A_SAMPLE), 1024)
    # With no silhouettes to carve and no depth to trust, a floater before each camera is an easy false answer.
    may_float = workload.unbounded and not workload.exact_depth
    exact_depth_weight = (0.01 if workload.unbounded else 0.002) * workload.exact_depth
    return Recipe(
        first_step_length=1 / by_work(40, 50, 100, 150),
        last_step_length=1 / by_work(130, 230, 500, 800),
        first_batch=min(_BATCH * widening, largest_batch),
        last_batch=min(round(_BATCH * by_work(1.2, 2.5, 6, 12) * widening**0.8), largest_batch),
        table_lr=by_work(0.03, 0.03, 0.02, 0.01),
        network_lr=by_work(0.01, 0.01, 0.007, 0.004),
        occupancy_threshold=1.5 if workload.unbounded else by_work(16, 16, 8, 4),
        empty_probe_interval=3 if workload.unbounded else 1,
        huber_delta=min(_CLEAN_DELTA + _DELTA_OVER_NOISE * max(workload.noise - _TEXTURE_NOISE, 0), _LARGEST_DELTA),
        depth_weight=_ROUGH_DEPTH_WEIGHT if workload.rough_depth else exact_depth_weight,
        distortion_weight=0.002 if workload.unbounded else 0,
        damping_distance=0.5 if may_float else 0,
        nearness_weight=0.01 if may_float else 0,
    )
