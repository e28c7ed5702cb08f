"""What training minimises, summed over the rays. `fused/native/loss.h` has the same gradients by hand."""

import math

import torch
from torch import Tensor

from nerfkiln.kernels.lattice import Rays, unbounded_place
from nerfkiln.model.recipe import Recipe
from nerfkiln.rendering.tracing import Traced

ALPHA_WEIGHT = 0.25  # the variance of a random background, over three channels
TONE_TOE = 0.06  # makes the curve close to a display's, without its infinite slope at black


def tone(light: Tensor) -> Tensor:
    """The one curve through which linear light is compared. It keeps 0 and 1, and goes on rising above them."""
    return torch.log1p((light + (light.clamp(min=0) - light).detach()) / TONE_TOE) / math.log1p(1 / TONE_TOE)


def middle_grey(linear: bool) -> float:
    return 0.2 if linear else 0.5


def picture_loss(colour: Tensor, alpha: Tensor, truth: Tensor, linear: bool, recipe: Recipe) -> tuple[Tensor, Tensor]:
    """Huber's loss on alpha and on colour over grey, and the colour's mean squared error, each (rays,).

    On average this is the loss over random backgrounds, without their noise. A ray that was stopped has its own colour
    behind it, as it does in a render. One that leaves a mirror has a negative true alpha: it is not known what lies
    behind, so the true colour stands there.
    """
    huber, clear, is_bounced = torch.nn.functional.huber_loss, 1 - alpha[:, None], truth[:, 3:] < 0
    background = torch.where(is_bounced, truth[:, :3], middle_grey(linear))
    behind = torch.where(clear < recipe.stop, colour / alpha[:, None], background).detach()
    seen = colour + clear * behind
    wanted = truth[:, :3] + (1 - truth[:, 3:]) * background * ~is_bounced
    if linear:
        seen, wanted = tone(seen), tone(wanted)
    loss = huber(seen, wanted, reduction="none", delta=recipe.error_clip).sum(-1)
    alpha_loss = huber(alpha, truth[:, 3], reduction="none", delta=2 * recipe.error_clip)
    loss = loss + ALPHA_WEIGHT * alpha_loss * ~is_bounced[:, 0]
    return loss, (seen.detach() - wanted).square().mean(-1)


def depth_loss(traced: Traced, rays: Rays, depths: Tensor, step: Tensor, unbounded: bool) -> Tensor:
    """The weight that lies more than a step from the true surface, in full from three steps off."""
    surfaces = unbounded_place(rays, depths) if unbounded else depths
    owner = traced.samples.rays
    miss = ((traced.samples.places - surfaces.index_select(0, owner)) / (step * (1 + unbounded))).abs() - 1
    return (traced.weights * (0.5 * miss).clamp(0, 1) * (depths.index_select(0, owner) > 0)).sum()


def nearness_loss(traced: Traced, reach: float) -> Tensor:
    """The weight close before a camera. A floater there explains one picture, and no other view can object to it."""
    return (traced.weights * (1 - traced.samples.distances / reach).clamp(min=0) ** 2).sum()


def distortion_loss(traced: Traced) -> Tensor:
    """The sum of w_i w_j |s_i - s_j| over each ray's pairs of samples (Barron et al. 2022), which gathers weight."""
    # The running sums span the whole batch, so they take double precision where the device has it.
    weights, places = traced.weights if traced.weights.is_mps else traced.weights.double(), traced.samples.places
    first = traced.samples.starts.index_select(0, traced.samples.rays)

    def before(values: Tensor) -> Tensor:
        running = torch.nn.functional.pad(values.cumsum(0), (1, 0))
        return running[:-1] - running.index_select(0, first)

    return 2 * (weights * (places * before(weights) - before(weights * places))).sum().float()
