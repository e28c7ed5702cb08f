"""A representation of a figure that moves."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nerfkiln.carrying.cells import path_cells, stance_cells
from nerfkiln.carrying.figure import Figure, Stance
from nerfkiln.carrying.lamps import checked_lamps
from nerfkiln.carrying.overlay import OverSurfaces
from nerfkiln.carrying.surface import CarriedSurface, PaintedStance
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.view import RenderOptions
from nerfkiln.datasets.animation import Animation
from nerfkiln.datasets.motion import ARRAYS, Motion
from nerfkiln.interface import Cells, DensityField, Header, RayCaster, Representation, State
from nerfkiln.shading.shader import Shader
from nerfkiln.shading.wrapper import shader_state, shader_tensors, stored_shader

_PREFIX = "motion."


def has_field(state: State) -> bool:
    return Animation.from_json(state.fields["motion"]["animation"]).has_loose


class WithMotion(OverSurfaces):
    def __init__(
        self, inner: Representation | None, figure: Figure, shader: Shader, animation: Animation, runtime: Runtime
    ) -> None:
        super().__init__(inner, shader, runtime)
        self.figure, self._animation = figure, animation

    @staticmethod
    def from_state(inner: Representation | None, header: Header, state: State, runtime: Runtime) -> "WithMotion":
        """`state` comes from a file, so it may be anything. Raises ValueError or KeyError if it does not fit."""
        if inner is not None and not (isinstance(inner, RayCaster) and isinstance(inner, DensityField)):
            raise ValueError("it has true motion, which only a model that casts rays can use")
        stored = {name: state.tensors[_PREFIX + name].numpy() for name in ARRAYS if _PREFIX + name in state.tensors}
        motion = Motion.from_stored(state.fields["motion"], stored)
        lamps, solidity = (state.tensors[_PREFIX + name].numpy() for name in ("lamps", "solidity"))
        if solidity.shape != (len(motion.triangles),) or solidity.dtype != np.uint8:
            raise ValueError("it does not say of each triangle how solid it is")
        figure = Figure(motion, checked_lamps(lamps), solidity, header.space, runtime.threads)
        animation = Animation.from_json(state.fields["motion"]["animation"])
        return WithMotion(inner, figure, stored_shader(state, runtime, is_carried=True), animation, runtime)

    def state(self) -> State:
        inner, shader = self.inner.state() if self.inner else State({}, {}), shader_state(self.shader)
        motion = self.figure.motion.to_json() | {"animation": self._animation.to_json()}
        return State(inner.fields | shader.fields | {"motion": motion}, inner.tensors | shader.tensors | self._tensors)

    def load_state(self, state: State) -> None:
        if self.inner:
            self.inner.load_state(state)
        state.copy_into(shader_tensors(self.shader))

    def cells(self) -> Cells:
        """All that it passes through."""
        return replace(self._path_cells, occupied=self._path_cells.occupied | self._loose_cells())

    def cells_at(self, time: float) -> Cells:
        """A figure that goes far would fill few of the path's cells. So without a field, these are fitted round it."""
        cells = stance_cells(self.figure, self.figure.at(time), is_fitted=self.inner is None)
        return replace(cells, occupied=cells.occupied | self._loose_cells())

    def surface(self, options: RenderOptions, gain: float) -> CarriedSurface:
        stance = self._standing(options)
        painted = PaintedStance(stance, options.regions, self._soft_kernels, self._runtime)
        return CarriedSurface(self.figure.motion, stance, painted, gain, self.inner is None, self._animation)

    def _standing(self, options: RenderOptions) -> Stance:
        return self.figure.at(options.time)

    @cached_property
    def _path_cells(self) -> Cells:
        return path_cells(self.figure)

    @cached_property
    def _tensors(self) -> dict[str, Tensor]:
        arrays = self.figure.motion.arrays() | {"lamps": self.figure.lamps, "solidity": self.figure.solidity}
        return {_PREFIX + name: torch.tensor(array) for name, array in arrays.items() if array.size}
