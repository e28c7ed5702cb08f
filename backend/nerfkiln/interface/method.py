"""How a method learns, and how it offers itself on each back end."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from nerfkiln.compute.runtime import Runtime
from nerfkiln.interface.options import TrainOptions
from nerfkiln.interface.representation import Header, Representation, State
from nerfkiln.scene.hull import FreeSpace
from nerfkiln.scene.views import TrainingViews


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
