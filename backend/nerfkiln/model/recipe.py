"""How to train, chosen from the amount of work that the budget allows and never from the scene's name."""

import math
from dataclasses import dataclass, field

_BYTES_A_SAMPLE = 4 * 3000  # a step's activations and gradients may take a quarter of the free memory


@dataclass(frozen=True)
class Plan:
    """What is known before training."""

    work: float  # samples that the budget should allow
    detail: float  # training pixels across the inner cube
    unbounded: bool
    exact_depth: bool
    on_gpu: bool
    free_bytes: int
    options: dict[str, str] = field(default_factory=dict)  # the method's own, as the user typed them

    def by_work(self, *values: float) -> float:
        """Interpolate geometrically between values for 3, 30, 300 and 3,000 million samples."""
        position = min(max(math.log10(max(self.work, 1) / 3e6), 0), len(values) - 1)
        low = min(int(position), len(values) - 2)
        return float(values[low] * (values[low + 1] / values[low]) ** (position - low))


@dataclass(frozen=True)
class Recipe:
    """Steps are in sides of the inner cube; batches are in samples."""

    first_step: float
    last_step: float
    first_batch: int
    last_batch: int
    table_rate: float
    network_rate: float
    occupancy_threshold: float  # density
    render_share: float = 0.5  # of the training step
    shrink_until: float = 0.6  # of the budget
    hold_until: float = 0.4
    last_rate: float = 0.02  # of the first
    warm_up: int = 20  # steps
    table_memory: float = 0.99
    table_clip: float = 3.0
    table_decay: float = 0.0  # of the entries that a step touches
    network_decay: float = 0.0
    orthogonal: bool = False  # Muon for the wide layers, not Adam; the fused kernels have no other way
    stop: float = 0.02
    faint: float = 0.03
    thinning: float = 0.5
    error_clip: float = 0.2
    attention: float = 0.7  # share of the rays that follow the error
    error_memory: float = 0.7
    depth_weight: float = 0.0
    distortion_weight: float = 0.0
    damping_distance: float = 0.0  # from the camera, within which samples learn less
    nearness_weight: float = 0.0  # and their weight is penalised
    occupancy_decay: float = 0.7
    occupancy_rest: int = 1  # an empty cell is probed on only one in so many of its turns
    occupancy_ceiling: float = 8.0
    refresh_share: float = 0.06
    refresh_growth: float = 2

    def step(self, fraction: float) -> float:
        return self.first_step * (self.last_step / self.first_step) ** min(fraction / self.shrink_until, 1)

    def batch(self, fraction: float) -> int:
        return round(self.first_batch * (self.last_batch / self.first_batch) ** fraction)

    def steps_between_refreshes(self, cost: int, refreshes: int, fraction: float) -> int:
        """Often at first, while the grid is emptying; then as often as a small share of the samples pays for."""
        return round(
            min(max(cost / (self.refresh_share * self.batch(fraction)), 16), 16 + self.refresh_growth * refreshes)
        )

    def rate_scale(self, fraction: float, steps: int) -> float:
        falling = max(fraction - self.hold_until, 0) / (1 - self.hold_until)
        return min((steps + 8) / self.warm_up, 1) * (1 - falling * (1 - self.last_rate))


def default_recipe(plan: Plan) -> Recipe:
    # Only a large batch keeps a GPU's cores busy.
    widening, most = 8 if plan.on_gpu else 1, max(plan.free_bytes // _BYTES_A_SAMPLE, 1024)
    may_float = plan.unbounded and not plan.exact_depth
    return Recipe(
        first_step=1 / plan.by_work(40, 50, 100, 150),
        last_step=1 / plan.by_work(130, 230, 500, 800),
        first_batch=min(8192 * widening, most),
        last_batch=min(round(8192 * plan.by_work(1.2, 2.5, 6, 12) * widening**0.8), most),
        table_rate=plan.by_work(0.03, 0.03, 0.02, 0.01),
        network_rate=plan.by_work(0.01, 0.01, 0.007, 0.004),
        occupancy_threshold=1.5 if plan.unbounded else plan.by_work(16, 16, 8, 4),
        occupancy_rest=3 if plan.unbounded else 1,
        depth_weight=(0.01 if plan.unbounded else 0.002) * plan.exact_depth,
        distortion_weight=0.002 if plan.unbounded else 0,
        damping_distance=0.5 if may_float else 0,
        nearness_weight=0.01 if may_float else 0,
    )
