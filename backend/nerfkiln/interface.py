"""What a method supplies. Training, saving, previews and exports know a method through this module alone.

What it learns is a *representation*: anything that can draw a view of itself, say where it is, and hand over its
numbers. A *learner* improves one, and an *implementation* makes both on one back end.

Places and lengths are in the model's world, which is the scene as it was captured. Colours are those of the training
views: linear light is after exposure.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.colour import Encoding
from nerfkiln.core.options import TrainOptions
from nerfkiln.core.reading import Reading
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.scene.hull import FreeSpace
from nerfkiln.scene.space import Space
from nerfkiln.scene.views import TrainingViews


@dataclass(frozen=True, eq=False)
class Header:
    """What every model says of itself, whatever its method."""

    method: str
    space: Space
    encoding: Encoding
    image_size: tuple[int, int]  # of the first training view
    viewpoints: np.ndarray  # (views, 3) the training cameras' positions
    pixel_size: float  # of a training pixel on the subject
    dataset: str = ""  # the `identity_of` what it learned. Empty if that is not known, as in a model of 0.1.0
    reading: Reading = Reading()  # noqa: RUF009 (it is frozen)
    # (3,) unit, by which results are stood upright. None leaves them exactly in place, as for a capture.
    up: np.ndarray | None = None


@dataclass(frozen=True)
class State:
    """All the numbers of a representation or a learner. The tensors may be the live ones, and may change size."""

    fields: dict[str, Any]  # as JSON holds them
    tensors: dict[str, Tensor]

    def copy(self) -> "State":
        return State(dict(self.fields), {name: tensor.detach().clone() for name, tensor in self.tensors.items()})

    def is_finite(self) -> bool:
        floats = (tensor.detach() for tensor in self.tensors.values() if tensor.is_floating_point())
        return all(math.isfinite(tensor.sum(dtype=torch.float32)) for tensor in floats)

    def copy_into(self, live: Mapping[str, Tensor]) -> None:
        """Fill each live tensor from its namesake. Raises ValueError, and changes nothing, unless all of them fit."""
        for name, tensor in live.items():
            if name not in self.tensors or self.tensors[name].shape != tensor.shape:
                raise ValueError(f"it has no {name} of shape {tuple(tensor.shape)}")
        for name, tensor in live.items():
            tensor.detach().copy_(self.tensors[name])


@dataclass(frozen=True)
class Rendered:
    """One row for each ray or pixel, on the model's device. Depths are 0 where there is nothing."""

    rgba: Tensor  # (n, 4) premultiplied
    depth: Tensor  # (n,) the mean, by weight
    surface: Tensor  # (n,) where opacity passes one half
    normals: Tensor | None = None  # (n, 3) unit. If they are wanted and left out, they are taken from the depth
    exact: Tensor | None = None  # (n,) shows true geometry, not learned, and so has detail finer than any pixel

    def map(self, change: Callable[[Tensor], Tensor]) -> "Rendered":
        return replace(self, **{name: change(tensor) for name, tensor in vars(self).items() if tensor is not None})

    def rows_met(self) -> Tensor:
        """The rows of the rays that met something."""
        return (self.depth > 0).nonzero()[:, 0]

    def ends(self, rows: Tensor) -> Tensor:
        """The depths that those rays show: the surface, or the mean where they have none."""
        return torch.where(self.surface > 0, self.surface, self.depth)[rows]

    def scaled(self, factor: Tensor | float) -> "Rendered":
        """With both depths in another measure."""
        return replace(self, depth=self.depth * factor, surface=self.surface * factor)

    @staticmethod
    def joined(parts: Sequence["Rendered"]) -> "Rendered":
        if len(parts) == 1:
            return parts[0]
        present = [name for name, tensor in vars(parts[0]).items() if tensor is not None]
        return Rendered(**{name: torch.cat([getattr(part, name) for part in parts]) for name in present})


@dataclass(frozen=True)
class Cells:
    """Roughly where a model has anything. For an unbounded one, within its inner cube."""

    corner: np.ndarray  # (3,) the lowest
    size: float  # of a cell
    occupied: np.ndarray  # (n, n, n) booleans, indexed x, y, z


@dataclass(frozen=True)
class RayTrace:
    """One ray's samples from near to far. Empty space has none, nor has what the ray cannot reach."""

    distances: np.ndarray  # (n,) from the ray's origin
    points: np.ndarray  # (n, 3)
    density: np.ndarray  # (n,) for each scene unit
    colour: np.ndarray  # (n, 3)
    transmittance: np.ndarray  # (n,) the share of the ray that arrives
    weights: np.ndarray  # (n,) the share that ends there; their sum is the pixel's opacity


class Representation(Protocol):
    def render(self, view: View) -> Rendered:
        """Every pixel once, row by row, with depths as the view's camera measures them."""

    def cells(self) -> Cells: ...

    def state(self) -> State:
        """What the model file stores, beside the header."""

    def load_state(self, state: State) -> None:
        """Become an earlier `state`. Raises ValueError if it does not fit."""


@runtime_checkable
class RayCaster(Representation, Protocol):
    """Optional: it can follow any ray. That gives it smooth edges, mirrors and glass, and `Model.render_rays`."""

    def sample(self, view: View, positions: Tensor) -> Rendered:
        """As `render`, at (n, 2) image positions that need not be pixel centres."""

    def cast(self, rays: RayBatch, options: RenderOptions) -> Rendered:
        """Depths are lengths along the rays."""


@runtime_checkable
class DensityField(Representation, Protocol):
    """Optional: it has a density at every point. That gives it volumes, `Model.density` and `Model.trace`."""

    def query(
        self, points: np.ndarray, directions: np.ndarray | None, options: RenderOptions
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """(n,) density for each scene unit at (n, 3) points, and with (n, 3) directions the colour seen along them."""

    def trace(self, ray: RayBatch, options: RenderOptions) -> RayTrace:
        """Of a batch of one."""


@dataclass(frozen=True)
class TrainingTask:
    """What there is to learn from. A learner reads it, and changes none of it."""

    header: Header
    views: TrainingViews
    free_space: list[FreeSpace]  # for each view
    # For a new model: carves the (GRID, GRID, GRID) cells of the header's space that may hold something.
    hull: Callable[[], np.ndarray] | None
    work: float  # samples that the whole budget should allow
    options: TrainOptions
    shape_only: bool = False  # its colours will never be shown
    points: np.ndarray | None = None  # (n, 3) the dataset's sparse points on the surface
    rough_depths: Tensor | None = None  # in place of the views' exact ones: see `scene.rough_depth`
    ties: Tensor | None = None  # what the dataset knows of its motion: see `scene.ties`


@dataclass(frozen=True)
class Burst:
    """Optimiser steps that are taken in one call."""

    first_step: int  # how many came before
    steps: int
    fraction: float  # of the budget that is spent
    lr_scale: float  # on top of the learner's own schedule: less than 1 once training has blown up


@dataclass(frozen=True)
class BurstStats:
    samples: int  # the method's unit of work; for a radiance field, evaluations of the density
    error: float  # mean squared; not finite if training has blown up


class Learner(Protocol):
    """Owns everything about a step: what to draw, the losses, the optimiser, and growing or pruning the model."""

    @property
    def model(self) -> Representation: ...

    @property
    def longest_burst(self) -> int:
        """No burst crosses a multiple of so many steps."""

    def advance(self, burst: Burst) -> BurstStats: ...

    def state(self) -> State:
        """All that resuming needs beside the model's own state."""

    def load_state(self, state: State) -> None:
        """Go on from `state`, to which the model has just been set too. Raises ValueError if it does not fit."""


class Implementation(Protocol):
    """A method on one back end. Every implementation of a method reads the states that the others write."""

    def prepare(self) -> float:
        """Compile whatever training needs, before its clock starts. Returns the samples to expect in a second.

        That is a round figure for a CPU. A GPU's pace is measured instead: see `training.budget`.
        """

    def load(self, header: Header, state: State) -> Representation:
        """`state` comes from a file, so it may be anything. Raises ValueError if it is not this method's."""

    def start(self, task: TrainingTask, model: Representation | None) -> Learner:
        """Go on from a `model` that `load` gave, or else begin one."""


@dataclass(frozen=True)
class Method:
    implementations: Mapping[str, Callable[[Runtime], Implementation]]  # by `Runtime.backend`; always "reference"
    casts_rays: bool  # its representation is a `RayCaster` and a `DensityField`, so mirrors and glass can be traced
    check_options: Callable[[dict[str, str]], object] = dict  # raises KilnError for their values, before any work
    is_checked_apart: bool = False  # its fused kernels have a self-check of their own, at its first use
    # Whether a stored model is of an earlier kind, which its fused kernels cannot run.
    is_unfused: Callable[[State], bool] = lambda state: False
