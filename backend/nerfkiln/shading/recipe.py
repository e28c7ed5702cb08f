"""How the shader is sized and trained. The values were found by trial on glossy, textured assets under an HDRI."""

import math
from dataclasses import dataclass, replace

from nerfkiln.methods.hashgrid.design import LEVELS
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.recipe import Rates, Workload

RUN = 4  # points that are drawn together. They are neighbours in a view, so they share most of their cache lines
_CELLS_A_PIXEL = 2.0  # at most, on the finest level: views of point samples together resolve more than each
_COARSEST, _FEWEST_CELLS = 16, 32
_GPU_WIDENING = 4
# For light as noisy as that of a few samples under an HDRI. With more, lamps' highlights come out speckled. Cleaner
# light gets more, as its variance falls, which keeps a sun's shadows sharp.
_NOISY_SHARES = (1.0, 1.0, 1.0, 0.3, 0.05, 0.02, 0.0, 0.0)
_CLEANEST, _NOISY = 0.04, 0.14  # see `TrainingViews.noise`


@dataclass(frozen=True, kw_only=True)
class ShadingRecipe(Rates):
    # The passes are free of noise and the light is not, so they weigh far more. Beyond `pass_delta` their loss is
    # linear, which keeps creases sharp.
    pass_weight: float = 200.0
    pass_delta: float = 0.05
    # Hue is felt on its own too, and further out. Otherwise a small mark in a rare colour takes on a common one.
    hue_boost: float = 2.0  # times `pass_weight`
    hue_delta: float = 0.2
    height_weight: float = 1.0
    tilt_prior: float = 1.0  # towards no tilt, for where the base's normal is unknown
    # The light also steers the material, by this share of its gradient. A reflected lamp's is steep, so it is limited.
    steering: float = 0.5
    steering_limit: float = 10.0
    # The share of the light's gradient that reaches each level. A fine cell sees too few pixels to tell light from
    # noise, so it learns from the passes alone.
    light_shares: tuple[float, ...] = _NOISY_SHARES
    # The same for glass. What it shows moves with the eye and is far noisier, and would leave the cells mottled.
    glass_light_shares: tuple[float, ...] = (0.05, 0.01, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
    # From this fraction on, a normal may point either way, since the two sides of a sheet share their cells.
    two_sided_from: float = 0.1


def shader_shape(workload: Workload, spread: float = 1.0) -> GridShape:
    """The grid is `spread` times as wide as the subject."""
    finest = max(min(spread * workload.by_work(256, 400, 600, 1200), _CELLS_A_PIXEL * workload.detail), _FEWEST_CELLS)
    bits = min(math.log2(workload.by_work(2**16, 2**18, 2**19, 2**21)), math.log2(4 * finest**2))
    return GridShape(LEVELS, round(min(spread * _COARSEST, finest)), round(finest), round(bits))


def shading_recipe(workload: Workload) -> ShadingRecipe:
    by_work, widening = workload.by_work, _GPU_WIDENING if workload.on_gpu else 1
    trust = (_NOISY / min(max(workload.noise, _CLEANEST), _NOISY)) ** 2
    return ShadingRecipe(
        light_shares=tuple(min(trust * share, 1.0) for share in _NOISY_SHARES),
        first_batch=4096 * widening,
        last_batch=round(by_work(4096, 8192, 16384, 49152)) * widening,
        table_lr=by_work(0.015, 0.01, 0.006, 0.003),
        network_lr=by_work(0.015, 0.012, 0.008, 0.004),
        table_decay=0.15,
        network_decay=0.1,
        muon=True,
    )


def carried_recipe(workload: Workload) -> ShadingRecipe:
    """The triangles say which way a point faces, and its height says whether it is a hole, which must be sharp."""
    return replace(shading_recipe(workload), height_weight=50.0, two_sided_from=1.0)
