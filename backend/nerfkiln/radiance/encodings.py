"""Fixed encodings of places, from -1 to 1, and of directions. They let a network learn fine detail."""

import math

import torch
from torch import Tensor

HARMONICS = 16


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


def harmonics(directions: Tensor) -> Tensor:
    """(n, HARMONICS) real spherical harmonics of degrees 0 to 3, at (n, 3) unit directions."""
    x, y, z = directions.unbind(-1)
    xx, yy, zz = x * x, y * y, z * z
    terms = [
        torch.full_like(x, 0.28209479),
        -0.48860251 * y,
        0.48860251 * z,
        -0.48860251 * x,
        1.09254843 * x * y,
        -1.09254843 * y * z,
        0.31539157 * (3 * zz - 1),
        -1.09254843 * x * z,
        0.54627422 * (xx - yy),
        -0.59004359 * y * (3 * xx - yy),
        2.89061144 * x * y * z,
        -0.45704580 * y * (5 * zz - 1),
        0.37317633 * z * (5 * zz - 3),
        -0.45704580 * x * (5 * zz - 1),
        1.44530572 * z * (xx - yy),
        -0.59004359 * x * (xx - 3 * yy),
    ]
    return torch.stack(terms, -1)
