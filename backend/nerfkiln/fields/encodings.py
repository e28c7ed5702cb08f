"""Fixed encodings that let a network learn fine detail. All take coordinates from -1 to 1."""

import math

import torch
from torch import Tensor


def octaves(dimensions: int, count: int) -> Tensor:
    """(dimensions, count * dimensions) frequencies 2^l pi along each axis: NeRF's positional encoding."""
    scales = math.pi * 2.0 ** torch.arange(count, device="cpu")
    return (torch.eye(dimensions, device="cpu")[:, None] * scales[:, None]).flatten(1)


def gaussian_frequencies(dimensions: int, count: int, cycles: float, generator: torch.Generator) -> Tensor:
    """(dimensions, count) Fourier features (Tancik et al. 2020), whose deviation is `cycles` from -1 to 1."""
    return math.pi * cycles * torch.randn(dimensions, count, generator=generator, device="cpu")


def waves(values: Tensor, frequencies: Tensor, variances: Tensor | None = None) -> Tensor:
    """(n, 2 * count) sines, then cosines.

    With `variances`, each is its mean over a Gaussian, so waves shorter than the Gaussian fade: the integrated
    encoding of mip-NeRF (Barron et al. 2021). That is exact for `octaves`, whose waves run along the axes.
    """
    phases = values @ frequencies
    if variances is None:
        return torch.cat([phases.sin(), phases.cos()], -1)
    # The floor keeps the result clear of denormal numbers, on which a CPU is very slow.
    fading = torch.exp((variances @ (-0.5 * frequencies.square())).clamp(min=-20))
    return torch.cat([phases.sin() * fading, phases.cos() * fading], -1)


def frustum_variances(directions: Tensor, lengths: Tensor, radii: Tensor) -> Tensor:
    """(n, 3) variance along each axis of a slice of a cone that is short beside its distance from the apex."""
    along = directions.square()
    return (lengths.square() / 12)[:, None] * along + (radii.square() / 4)[:, None] * (1 - along)


def opened(count: int, progress: Tensor) -> Tensor:
    """(count,) weights that rise from 0 to 1 one after another, as `progress` goes from 0 to `count`."""
    return (progress - torch.arange(count, device=progress.device)).clamp(0, 1)
