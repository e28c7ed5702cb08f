"""How to train splats, chosen from the amount of work that the budget allows and never from the scene's name.

A *sample*, the unit of that work, is one splat that one step has seen. A `fraction` is the share of the budget that is
spent. The rates, the loss and the growth were found by trial, for the best held-out PSNR on a shrunken Lego, and
for light on a glossy bottle.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from nerfkiln.core.options import choice, whole_number
from nerfkiln.interface import TrainingTask
from nerfkiln.methods.splats.rasteriser import Lesson
from nerfkiln.splats.formats import MOST_SPLATS
from nerfkiln.splats.harmonics import HIGHEST_DEGREE

STARTS = ("auto", "nerf", "points")
_FEWEST_SPLATS = 500
# More splats show more detail, but leave time for fewer steps. A larger budget is shared between the two.
_SPLATS_A_ROOT_SAMPLE = 4.5
_SPLATS_A_STEP = 10  # the same balance, for a budget of steps
_SPLATS_A_PIXEL = {False: 2.0, True: 4.0}  # that a view covers, by whether the scene goes on outside the frame
_BYTES_A_SPLAT = 4096  # with its history, entries and a snapshot, and the copies that growing makes; twice over
TEXTURE_NOISE = 0.07  # what fine texture alone may measure
_NOISE_A_SPLAT = 0.02  # that may be left in the mean of its pixels. More splats would learn the noise
_GRAIN = 0.015  # about the variance that 64 samples leave. More dulled the highlights
_LIGHT_ALPHA_WEIGHT = 2.0
_OUTLINE_ALPHA_WEIGHT = 6.0  # for a teacher's alpha, which has no noise
_SHRINKING = 0.06
# The harmonics' rate follows the number of views: with few, quick harmonics would learn each view by heart.
_HARMONIC_LRS, _HARMONIC_VIEWS = (0.005, 0.015), (100, 300)
_NOISY_DELTA = 2.0  # far beyond what noise reaches


@dataclass(frozen=True, kw_only=True)
class Recipe:
    splats: int  # at the end
    degree: int  # of the harmonics
    pixel_size: float  # sides

    # The loss. Under its delta, Huber's is the squared error; beyond it, the absolute.
    ssim_share: float = 0.1
    huber_delta: float = 0.1
    # Of alpha's own error, as against a colour's: light that is brighter than the background would hide its holes.
    # It sets in late, since splats show a moving reflection only if they may first sink under the surface.
    alpha_weight: float = 0.0
    alpha_from: float = 0.7  # the fraction at which it has its whole weight
    # Each sample of Cycles shows one of a pixel's splats, at random and in an order of its own. So for light, the
    # variance of their colours counts as this much squared error.
    grain: float = 0.0

    # Adam's rates at first. A position's is in geometric means of the splat's size and a pixel's.
    position_lr: float = 0.1
    scale_lr: float = 0.025
    rotation_lr: float = 0.03  # radians
    opacity_lr: float = 0.1
    colour_lr: float = 0.03
    harmonic_lr: float = _HARMONIC_LRS[0]
    normal_lr: float = 0.004  # this and the next two are the gloss's
    blur_lr: float = 0.04
    share_lr: float = 0.08
    # Positions slow down steadily. The other rates hold, and then fall in a straight line.
    last_position_share: float = 0.02
    hold_lr_until: float = 0.6
    last_lr_share: float = 0.05
    fading: float = 0.005  # of opacity's rate: a steady pull, which clears the splats that no view needs
    # Of the scale's rate: a pull on each axis, by its variance as a share of a splat's part of the picture; and the
    # most that it may reach. Cycles tests a ray against every splat whose longest axis could reach it.
    shrinking: float = 0.0
    most_shrinking: float = 0.4
    least_scale: float = 0.02  # pixels. Cycles lets light through a splat with no thickness
    fraction_a_degree: float = 0.05  # harmonics come in one degree at a time, so that they do not stand in for shape

    # Growth.
    first_share: float = 0.6  # of the splats, that there are at first
    grow_until: float = 0.35
    renew_until: float = 0.75
    renewed_share: float = 0.02  # the least useful give way to new ones, in each round

    def for_cycles(self) -> "Recipe":
        return replace(self, shrinking=_SHRINKING, alpha_weight=_OUTLINE_ALPHA_WEIGHT)

    def count(self, fraction: float) -> int:
        grown = min(fraction / self.grow_until, 1)
        return round(self.splats * (self.first_share + (1 - self.first_share) * grown))

    def lesson(self, fraction: float, lr_scale: float, degree: int, crowding: float = 1.0) -> Lesson:
        """`crowding` is the number of splats that a view sees for each pixel that it covers."""
        falling = lr_scale * float(np.interp(fraction, [self.hold_lr_until, 1], [1, self.last_lr_share]))
        return Lesson(
            ssim_share=self.ssim_share,
            huber_delta=self.huber_delta,
            alpha_weight=self.alpha_weight * min(fraction / self.alpha_from, 1) ** 3,
            grain=self.grain,
            position_lr=lr_scale * self.position_lr * self.last_position_share**fraction,
            scale_lr=falling * self.scale_lr,
            rotation_lr=falling * self.rotation_lr,
            opacity_lr=falling * self.opacity_lr,
            colour_lr=falling * self.colour_lr,
            harmonic_lr=falling * self.harmonic_lr,
            normal_lr=falling * self.normal_lr,
            blur_lr=falling * self.blur_lr,
            share_lr=falling * self.share_lr,
            fading=self.fading,
            shrinking=self.shrinking * crowding,
            most_shrinking=self.most_shrinking,
            least_scale=math.log(self.least_scale * self.pixel_size),
            terms=(degree + 1) ** 2,
        )


@dataclass(frozen=True)
class SplatOptions:
    splats: int  # 0 leaves it to the budget
    degree: int
    start: str

    @staticmethod
    def of(options: dict[str, str]) -> "SplatOptions":
        return SplatOptions(
            whole_number(options, "splats", 1, 1, MOST_SPLATS) if "splats" in options else 0,
            whole_number(options, "degree", HIGHEST_DEGREE, 0, HIGHEST_DEGREE),
            choice(options, "start", "auto", STARTS),
        )


def covered_pixels(task: TrainingTask) -> float:
    """Of a view, on average."""
    return float(np.mean([np.isfinite(each.depths).sum() * each.square**2 for each in task.free_space]))


def choose_recipe(task: TrainingTask, free_bytes: int) -> Recipe:
    options, space = SplatOptions.of(task.options.method_options), task.header.space
    affordable = _SPLATS_A_STEP * task.options.steps if task.options.steps else _SPLATS_A_ROOT_SAMPLE * task.work**0.5
    covered = covered_pixels(task)
    useful = _SPLATS_A_PIXEL[space.unbounded] * covered
    noise = task.views.noise()
    if noise > TEXTURE_NOISE:
        useful = min(useful, covered * len(task.free_space) * (_NOISE_A_SPLAT / noise) ** 2)
    most = min(free_bytes / _BYTES_A_SPLAT, MOST_SPLATS)
    count = options.splats or max(round(min(affordable, useful, most)), _FEWEST_SPLATS)
    recipe = Recipe(
        splats=count,
        degree=options.degree,
        pixel_size=task.header.pixel_size / space.side,
        harmonic_lr=float(np.interp(len(task.views.cameras), _HARMONIC_VIEWS, _HARMONIC_LRS)),
    )
    if task.header.encoding.linear:
        recipe = replace(recipe, grain=_GRAIN, alpha_weight=_LIGHT_ALPHA_WEIGHT)
    # The absolute error finds the median of noisy light, which is too dark, and SSIM would copy the noise.
    return replace(recipe, ssim_share=0, huber_delta=_NOISY_DELTA) if noise > TEXTURE_NOISE else recipe
