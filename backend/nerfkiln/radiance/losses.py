"""What training minimises, summed over the rays. Fused kernels have the same gradients, written by hand."""

import math

import torch
from torch import Tensor

from nerfkiln.core.colour import TONE_TOE
from nerfkiln.radiance.marching import Marched
from nerfkiln.radiance.recipe import Recipe
from nerfkiln.radiance.sampling import Rays, distance_to_t

ALPHA_WEIGHT = 0.25  # the variance of a random background, over three channels
TONE_SCALE = 1 / math.log1p(1 / TONE_TOE)  # so that the tone curve keeps 0 and 1
# For the shader, a noisy pixel counts as at most so many times brighter than the prediction. A lower limit would darken
# the model. A field's limit follows the noise: see `Recipe.huber_delta`.
LIGHT_ERROR_LIMIT = 16.0
REVIVED_ALPHA, REVIVED_THICKNESS = 0.5, 0.2  # of a ray, and of a sample: see `revival_loss`


def light_loss(seen: Tensor, wanted: Tensor, limit: float = LIGHT_ERROR_LIMIT) -> Tensor:
    """For each channel of linear light: the squared error, by the tone curve's slope at the prediction (as in RawNeRF,
    Mildenhall et al. 2022). Comparing through the curve itself would find the mean logarithm of noisy light."""
    slope = 1 / (seen.detach().clamp(min=0) + TONE_TOE)
    return torch.nn.functional.huber_loss(seen * slope, wanted * slope, reduction="none", delta=limit)


def middle_grey(linear: bool) -> float:
    return 0.2 if linear else 0.5


def picture_loss(
    colour: Tensor, alpha: Tensor, truth: Tensor, is_alpha_known: Tensor, linear: bool, recipe: Recipe
) -> tuple[Tensor, Tensor]:
    """The loss on alpha and on colour over grey, and the colour's mean squared error as it shows, each (rays,).

    On average this is the loss over random backgrounds, without their noise. A ray that ended early has its own colour
    behind it, as it does in a render. Where alpha is not known, neither is what lies behind, so the true colour stands
    there. `colour` (rays, 3) and `truth` (rays, 4) are premultiplied.
    """
    huber, clear = torch.nn.functional.huber_loss, 1 - alpha[:, None]
    background = torch.where(is_alpha_known[:, None], middle_grey(linear), truth[:, :3])
    behind = torch.where(clear < recipe.min_transmittance, colour / alpha[:, None], background).detach()
    seen = colour + clear * behind
    wanted = truth[:, :3] + (1 - truth[:, 3:]) * background
    if linear:
        loss = TONE_SCALE**2 * light_loss(seen, wanted, recipe.huber_delta / TONE_SCALE).sum(-1)
        seen, wanted = (TONE_SCALE * (light.clamp(min=0) + TONE_TOE).log() for light in (seen, wanted))
    else:
        loss = huber(seen, wanted, reduction="none", delta=recipe.huber_delta).sum(-1)
    alpha_loss = huber(alpha, truth[:, 3], reduction="none", delta=2 * recipe.huber_delta)
    return loss + ALPHA_WEIGHT * alpha_loss * is_alpha_known, (seen.detach() - wanted).square().mean(-1)


def depth_loss(marched: Marched, rays: Rays, depths: Tensor, step_length: Tensor, unbounded: bool) -> Tensor:
    """The weight outside the one step behind the true surface, where a ray's first solid sample lies; in full from two
    steps further off. Any freedom in front of the surface would make the shape fat."""
    surfaces = distance_to_t(rays, depths) if unbounded else depths
    owner = marched.samples.rays
    miss = ((marched.samples.t - surfaces.index_select(0, owner)) / (step_length * (1 + unbounded)) - 0.5).abs() - 0.5
    return (marched.weights * (0.5 * miss).clamp(0, 1) * (depths.index_select(0, owner) > 0)).sum()


def nearness_loss(marched: Marched, reach: float) -> Tensor:
    """The weight close before a camera. A floater there explains one picture, and no other view can object to it."""
    return (marched.weights * (1 - marched.samples.distances / reach).clamp(min=0) ** 2).sum()


def revival_loss(marched: Marched, alphas: Tensor) -> Tensor:
    """For rays that lie wholly within a surface, with their true (rays,) alphas. Any other gradient is in proportion to
    the density, so a lamp post that the field once took for air would stay so. This one keeps its size."""
    thinness = (marched.thickness / REVIVED_THICKNESS).clamp(torch.finfo(marched.thickness.dtype).tiny, 1)
    is_solid = alphas.index_select(0, marched.samples.rays) > REVIVED_ALPHA
    return ((thinness - thinness.log()) * is_solid).sum()


def distortion_loss(marched: Marched) -> Tensor:
    """The sum of w_i w_j |t_i - t_j| over each ray's pairs of samples (Barron et al. 2022), which gathers weight."""
    # The running sums span the whole batch, so they take double precision where the device has it.
    weights, t = marched.weights if marched.weights.is_mps else marched.weights.double(), marched.samples.t
    first = marched.samples.starts.index_select(0, marched.samples.rays)

    def before(values: Tensor) -> Tensor:
        running = torch.nn.functional.pad(values.cumsum(0), (1, 0))
        return running[:-1] - running.index_select(0, first)

    return 2 * (weights * (t * before(weights) - before(weights * t))).sum().float()
