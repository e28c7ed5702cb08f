"""What training minimises, summed over the rays. `fused/native/loss.h` has the same gradients by hand."""

import math

import torch
from torch import Tensor

from nerfkiln.kernels.lattice import Rays, unbounded_place
from nerfkiln.rendering.tracing import Traced

TONE_TOE = 0.06  # makes the curve close to a display's, without its infinite slope at black


def tone(light: Tensor) -> Tensor:
    """The one curve through which linear light is compared. It keeps 0 and 1, and goes on rising above them."""
    return torch.log1p((light + (light.clamp(min=0) - light).detach()) / TONE_TOE) / math.log1p(1 / TONE_TOE)


def picture_loss(
    colour: Tensor, alpha: Tensor, truth: Tensor, background: Tensor, linear: bool, clip: float
) -> tuple[Tensor, Tensor]:
    """Huber's loss and the mean squared error, each (rays,), with both pictures laid over the same background.

    A new random background for each ray is what teaches alpha.
    """
    seen = colour + (1 - alpha[:, None]) * background
    wanted = truth[:, :3] + (1 - truth[:, 3:]) * background
    if linear:
        seen, wanted = tone(seen), tone(wanted)
    loss = torch.nn.functional.huber_loss(seen, wanted, reduction="none", delta=clip).sum(-1)
    return loss, (seen.detach() - wanted).square().mean(-1)


def depth_loss(traced: Traced, rays: Rays, depths: Tensor, step: Tensor, unbounded: bool) -> Tensor:
    """The weight that lies anywhere but on the first sample behind the true surface, in full from two steps off."""
    surfaces = unbounded_place(rays, depths) if unbounded else depths
    owner = traced.samples.rays
    miss = ((traced.samples.places - surfaces.index_select(0, owner)) / (step * (1 + unbounded)) - 0.5).abs() - 0.5
    return (traced.weights * (0.5 * miss).clamp(0, 1) * (depths.index_select(0, owner) > 0)).sum()


def distortion_loss(traced: Traced) -> Tensor:
    """The sum of w_i w_j |s_i - s_j| over each ray's pairs of samples (Barron et al. 2022): weight gathers in one place."""
    # The running sums span the whole batch, so they take double precision where the device has it.
    weights, places = traced.weights if traced.weights.is_mps else traced.weights.double(), traced.samples.places
    first = traced.samples.starts.index_select(0, traced.samples.rays)

    def before(values: Tensor) -> Tensor:
        running = torch.nn.functional.pad(values.cumsum(0), (1, 0))
        return running[:-1] - running.index_select(0, first)

    return 2 * (weights * (places * before(weights) - before(weights * places))).sum().float()
