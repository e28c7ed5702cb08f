"""A field gives density and colour at any point. It is all that one ray-marched method must have of its own."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime

if TYPE_CHECKING:
    from nerfkiln.radiance.marching import Marched

DENSITY_SCALE = 64.0  # for each side of the inner cube, at a raw value of 0: a ray through the hull starts opaque
UNBOUNDED_THINNESS = 1 / 128  # with no hull to start from, the first rays must see through the whole scene
SKY = 0.48  # from the centre of the grid: 12 times as far as the inner cube reaches
SKY_BOOST = 1 / UNBOUNDED_THINNESS
SMALLEST_EXPONENT, LARGEST_EXPONENT = -80.0, 15.0  # keep exponentials and their gradients normal in single precision
LIGHT_OFFSET = -1.5  # so that linear colour starts at middle grey

_MEMORY_SHARE = 1 / 4  # of what is free, for the samples. The rays' lattice points may take as much again
_LONGEST_RAY = 2.0  # sides: more than the cube's diagonal, and as many steps as an unbounded ray has
_FEWEST_RAYS = 16


@dataclass(frozen=True)
class Points:
    """Where a field is asked. Away from a ray, `lengths` and `radii` are None."""

    positions: Tensor  # (n, 3) in the grid, 0 to 1
    times: Tensor  # (n,) 0 to 1
    directions: Tensor | None = None  # (n, 3) unit; None if only density is wanted
    lengths: Tensor | None = None  # (n,) of ray that each stands for
    radii: Tensor | None = None  # (n,) of the pixel's cone there


@dataclass(frozen=True)
class FieldSetup:
    """What every field is built with, beside its own shape."""

    runtime: Runtime
    linear: bool  # colours are light, from 0 up; otherwise display values, 0 to 1
    generator: torch.Generator  # on the host, so that a seed gives the same start on every device
    unbounded: bool = False
    table_type: torch.dtype = torch.float32  # fused kernels keep their hash table in half precision

    @property
    def device(self) -> torch.device:
        return self.runtime.device

    @property
    def thinness(self) -> float:
        """Multiplies the density."""
        return UNBOUNDED_THINNESS if self.unbounded else 1.0

    def uniform(self, *shape: int) -> Tensor:
        """From -1 to 1, on the host."""
        return 2 * torch.rand(shape, generator=self.generator, device="cpu") - 1


@dataclass(frozen=True)
class Footprint:
    """The bytes that marching in torch takes at its peak, rounded up. A field's and its kernels' add together.

    Running out is no guide to how much may be done at once: on Windows a full card spills into the host's memory.
    """

    rendered_sample: int = 0
    trained_sample: int = 0  # with its prepass, its gradients and the headroom of fixed buffers
    lattice_point: int = 0  # a place where a ray could have a sample

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(**{name: size + getattr(other, name) for name, size in vars(self).items()})

    def most_samples(self, free_bytes: int, training: bool) -> int:
        return int(_MEMORY_SHARE * free_bytes / (self.trained_sample if training else self.rendered_sample))

    def most_rays(self, free_bytes: int, step_length: float) -> int:
        """Even if all space is occupied."""
        return max(int(_MEMORY_SHARE * free_bytes * step_length / (_LONGEST_RAY * self.lattice_point)), _FEWEST_RAYS)


class Field(torch.nn.Module):
    """Density, for each side of the inner cube, and colour. Parameters named `...table` are updated sparsely."""

    footprint = Footprint(rendered_sample=1500, trained_sample=3000)  # of networks 64 wide, and of compositing
    slabs = 0  # of time, if it moves and each has an occupancy grid of its own

    def density(self, points: Points) -> Tensor:
        """(n,)"""
        raise NotImplementedError

    def forward(self, points: Points) -> tuple[Tensor, Tensor]:
        """Density (n,) and colour (n, 3)."""
        raise NotImplementedError

    def begin(self, hull: Tensor, eyes: Tensor) -> None:
        """Before the first step. `hull` is the first occupancy grid, and `eyes` (views, 3) the cameras in the grid."""

    def follow_schedule(self, fraction: float) -> bool | None:
        """After each burst, with the spent share of the budget. True: the tables' rows changed meaning."""

    def own_loss(self, marched: "Marched") -> Tensor | float:
        """Beside the picture's; a mean over the rays."""
        return 0.0


def to_density(raw: Tensor) -> Tensor:
    return DENSITY_SCALE * _clamped_exp(raw.float(), SMALLEST_EXPONENT)


def with_sky(density: Tensor, positions: Tensor) -> Tensor:
    """The rim of an unbounded grid starts opaque: a learned background, without which rays would settle for fog."""
    return density * torch.where((positions - 0.5).abs().amax(-1) > SKY, SKY_BOOST, 1.0)


def to_colour(raw: Tensor, linear: bool) -> Tensor:
    return _clamped_exp(raw.float() + LIGHT_OFFSET, -LARGEST_EXPONENT) if linear else torch.sigmoid(raw.float())


def _clamped_exp(raw: Tensor, lowest: float) -> Tensor:
    """The gradient passes the clamp, so that a value beyond it can come back."""
    return torch.exp(raw + (raw.clamp(lowest, LARGEST_EXPONENT) - raw).detach())
