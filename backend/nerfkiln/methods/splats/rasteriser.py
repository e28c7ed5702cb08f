"""What a rasteriser is asked, on any back end. The twin reads the very structs that the kernels do."""

import math
from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

from nerfkiln.compute.structs import Struct, declared, member
from nerfkiln.interface import Rendered
from nerfkiln.methods.splats.table import SplatTable
from nerfkiln.scene.views import TrainingViews

LONGEST_BURST = 16  # steps

# SSIM's windows are blocks of 4 x 4 pixels, on a grid that each step shifts. So they average to a sliding window, and
# a tile's loss needs no pixel of another tile. The floors are those of Wang et al. (2004).
BLOCK = 4
SSIM_BRIGHTNESS_FLOOR, SSIM_CONTRAST_FLOOR = 0.01**2, 0.03**2

# Adam's. A splat takes a step only when it is seen.
MEAN_BETA, VARIANCE_BETA = 0.9, 0.99
LEAST_VARIANCE = 1e-16
LONGEST_STEP = 3.0  # of a colour, in learning rates: it has no momentum to smooth a poor variance
LARGEST_HARMONIC = 1.0  # beyond the constant term. Cycles and SPZ files hold no more
LARGEST_SCALE = math.log(100)  # sides: enough for a piece of sky


@declared
class Lens(Struct):
    """A perspective or orthographic camera. Lengths are in sides of the inner cube."""

    to_camera = member("float", 12)  # 3 x 4, from model space to right, down and depth. It need not be rigid
    eye = member("float", 3)  # in model space. If it is orthographic, the way that it looks
    is_orthographic = member("bool")
    is_distorted = member("bool")
    width = member("int")
    height = member("int")
    fx = member("float")
    fy = member("float")
    cx = member("float")
    cy = member("float")
    radial = member("float", 4)
    tangential = member("float", 2)
    widest_slope = member("float")  # from the axis. Beyond it, the lens stretches a splat no further
    near = member("float")  # depths between which a splat's centre must lie; more than 0
    far = member("float")


@declared
class Shot(Struct):
    """A picture to draw. All but the lens is for training."""

    lens = member(Lens)
    first_pixel = member("i64")  # of its view, in `TrainingViews.colours`
    shift = member("int", 2)  # pixels by which the first block starts before the picture, under BLOCK
    background = member("float", 3)  # behind the splats and the truth alike
    gain = member("float", 3)  # with the offset, takes the view's colours to those that all views share
    offset = member("float", 3)


@declared
class Lesson(Struct):
    """The loss and the rates of a burst. `recipe.Recipe` describes them."""

    ssim_share = member("float")
    huber_delta = member("float")
    alpha_weight = member("float")
    grain = member("float")  # 0 unless the splats are linear
    position_lr = member("float")
    scale_lr = member("float")
    rotation_lr = member("float")
    opacity_lr = member("float")
    colour_lr = member("float")
    harmonic_lr = member("float")
    normal_lr = member("float")
    blur_lr = member("float")
    share_lr = member("float")
    fading = member("float")
    shrinking = member("float")
    most_shrinking = member("float")
    least_scale = member("float")  # a logarithm
    terms = member("int")  # of the harmonics, that are in use so far


class Rasteriser(Protocol):
    def draw(self, table: SplatTable, lens: Lens, regions: Tensor | None) -> Rendered:
        """Depths are in sides. `regions` is a `region_table` for model space."""

    def study(self, views: TrainingViews) -> None:
        """Take the pixels that shots will refer to."""

    def take_steps(
        self, table: SplatTable, history: Tensor, shots: Sequence[Shot], lesson: Lesson
    ) -> tuple[int, float]:
        """A step for each shot, in place. `history` is grouped as the table is.

        Returns the splats that were seen, and the squared errors of the pixels that they touched: both summed.
        """
