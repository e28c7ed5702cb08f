"""A block's part that has true triangles, with the field of whatever is loose in front of them."""

from collections.abc import Callable

import numpy as np
import torch

from nerfkiln.carrying.overlay import OverSurfaces
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.validation import numbers
from nerfkiln.core.view import RenderOptions
from nerfkiln.interface import Cells, Representation, State
from nerfkiln.optics.casting import cells_crossed
from nerfkiln.scene.space import GRID, Space
from nerfkiln.scenery.surfaces import ARRAYS, Surfaces
from nerfkiln.shading.shader import Shader
from nerfkiln.shading.wrapper import shader_state, shader_tensors

PREFIX = "scenery."  # of its shader's tensors and its triangles' arrays. The field's own shader keeps the usual one


class WithScenery(OverSurfaces):
    _pads_sheets = False  # A place's are its ground and its walls, which are seen from one side.

    def __init__(self, inner: Representation | None, surfaces: Surfaces, shader: Shader, runtime: Runtime) -> None:
        super().__init__(inner, shader, runtime)
        self.surfaces = surfaces

    @staticmethod
    def from_state(
        inner: Representation | None,
        space: Space,
        state: State,
        stored_shader: Callable[[State, str], Shader],
        runtime: Runtime,
    ) -> "WithScenery":
        """`state` comes from a file, so it may be anything. Raises ValueError or KeyError if it does not fit."""
        fields = state.fields["scenery"]
        pixel = float(numbers(fields["pixel"], (), 1e-20, 1e15, "block's pixel"))
        arrays = {name: state.tensors[PREFIX + name].numpy() for name in ARRAYS}
        shader = stored_shader(State(fields, state.tensors), PREFIX)
        return WithScenery(inner, Surfaces.from_stored(arrays, space, pixel, runtime.threads), shader, runtime)

    def state(self) -> State:
        inner, shader = self.inner.state() if self.inner else State({}, {}), shader_state(self.shader, PREFIX)
        arrays = {PREFIX + name: torch.from_numpy(array) for name, array in self.surfaces.arrays.items()}
        fields = {"scenery": shader.fields | {"pixel": self.surfaces.pixel}}
        return State(inner.fields | fields, inner.tensors | shader.tensors | arrays)

    def load_state(self, state: State) -> None:
        if self.inner:
            self.inner.load_state(state)
        state.copy_into(shader_tensors(self.shader, PREFIX))

    def cells(self) -> Cells:
        space, occupied = self.surfaces.space, np.zeros((GRID,) * 3, bool)
        occupied[*cells_crossed(self.surfaces.triangles).T] = True
        return Cells(space.to_world(np.full(3, -0.5)), space.side / GRID, occupied | self._loose_cells())

    def _standing(self, options: RenderOptions) -> Surfaces:
        return self.surfaces
