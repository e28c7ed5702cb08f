"""The interface between a representation and everything that trains or renders it."""

from dataclasses import dataclass

import torch
from torch import Tensor

from nerfkiln.kernels.interface import Kernels

DENSITY_SCALE = 64.0  # for each side of the inner cube
UNBOUNDED_THINNESS = 1 / 128  # with no hull to start from, the first rays must see through the whole scene
_SKY, _SKY_BOOST = 0.48, 128.0  # from the centre of the grid: 12 times as far as the inner cube reaches
LARGEST_EXPONENT = 15.0
LIGHT_OFFSET = -1.5  # so that linear colour starts at middle grey


@dataclass(frozen=True)
class Points:
    """Where a field is asked. Away from a ray, `directions` and `lengths` are None."""

    positions: Tensor  # (n, 3) in the grid's cube, 0 to 1
    times: Tensor  # (n,) 0 to 1
    directions: Tensor | None = None  # (n, 3) unit
    lengths: Tensor | None = None  # (n,) of ray that each stands for
    radii: Tensor | None = None  # (n,) of the pixel's cone there


@dataclass(frozen=True)
class Setting:
    """What every field is built with, beside its own shape."""

    kernels: Kernels
    device: torch.device
    linear: bool  # colours are light, from 0 up; otherwise display values, 0 to 1
    generator: torch.Generator  # on the host, so that a seed gives the same start on every device
    table_type: torch.dtype = torch.float32  # the fused kernels keep theirs in half precision
    thinness: float = 1.0  # multiplies the density


class Field(torch.nn.Module):
    """Density, for each side of the inner cube, and colour. Parameters named `...table` are updated sparsely."""

    def density(self, points: Points) -> Tensor:
        """(n,)"""
        raise NotImplementedError

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        """Density (n,) and colour (n, 3)."""
        raise NotImplementedError


def _clamped_exp(raw: Tensor, lowest: float) -> Tensor:
    """The gradient passes the clamp, so that a value beyond it can come back."""
    return torch.exp(raw + (raw.clamp(lowest, LARGEST_EXPONENT) - raw).detach())


def to_density(raw: Tensor) -> Tensor:
    return DENSITY_SCALE * _clamped_exp(raw.float(), -80)


def with_sky(density: Tensor, positions: Tensor) -> Tensor:
    """The rim of an unbounded grid starts opaque: a learned background, without which rays would settle for fog."""
    return density * torch.where((positions - 0.5).abs().amax(-1) > _SKY, _SKY_BOOST, 1.0)


def to_colour(raw: Tensor, linear: bool) -> Tensor:
    return _clamped_exp(raw.float() + LIGHT_OFFSET, -LARGEST_EXPONENT) if linear else torch.sigmoid(raw.float())
