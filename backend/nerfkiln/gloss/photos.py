"""A model of photos, whose glossy parts take their colour from a shader on the visual hull."""

from typing import Self

import numpy as np
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.geometry import survives_table
from nerfkiln.core.view import RenderOptions
from nerfkiln.gloss.hull import Hull
from nerfkiln.gloss.lighting import LearnedSurroundings
from nerfkiln.gloss.overlay import Overlay, Takeover
from nerfkiln.interface import Header, Representation, State
from nerfkiln.radiance.sampling import Rays
from nerfkiln.shading.shader import Shader

_SKIN = 0.04  # sides: how far before the hull a slanting ray may meet the field's own version of that surface


class WithGloss(Overlay):
    """The shader adds and multiplies light. Photos have been through an unknown curve, so their squares stand in."""

    FEATURE = "gloss"

    def __init__(
        self, inner: Representation, shader: Shader, shares: Tensor, hull: Hull, header: Header, runtime: Runtime
    ) -> None:
        super().__init__(inner, shader, shares, header, runtime)
        assert isinstance(shader.surroundings, LearnedSurroundings)
        self.hull, self.surroundings = hull, shader.surroundings

    @classmethod
    def stored(cls, inner: Representation, header: Header, state: State, runtime: Runtime) -> Self:
        shader, hull = (
            cls._stored_shader(state, runtime, LearnedSurroundings),
            Hull(state.tensors["hull"], runtime.device),
        )
        return cls(inner, shader, state.tensors["shares"], hull, header, runtime)

    def state(self) -> State:
        state = super().state()
        return State(state.fields, state.tensors | {"hull": self.hull.codes})

    def load_state(self, state: State) -> None:
        super().load_state(state)
        if not np.array_equal(probe := state.tensors["surroundings"].numpy(), self.surroundings.probe):
            self.surroundings.become(probe)

    def shaded(self, points: Tensor, directions: Tensor, options: RenderOptions) -> Tensor:
        """(n, 3) display values, at (n, 3) points of the hull."""
        return self._light(points, directions, False, options).clamp(0, 1).sqrt()

    def _take_over(self, rays: Rays, lengths: Tensor, options: RenderOptions) -> Takeover:
        """The shader stands for all from the hull on, since the field may have put its reflections at any depth.
        Wires and straps are too thin for the hull, and stay the field's."""
        rows, points = self.hull.meet(rays)
        shares = self.shares_at(points)
        if (regions := self._regions(options)) is not None:
            shares = shares * survives_table(points, regions)[:, None]
        colours = self.shaded(points, rays.directions[rows], options)
        starts = ((points - rays.origins[rows]) * rays.directions[rows]).sum(-1) - _SKIN
        return Takeover(rows, shares, colours, starts, self._shown_before(rays[rows], starts, options))
