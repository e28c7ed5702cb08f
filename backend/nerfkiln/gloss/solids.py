"""A subject with fur, smoke or veils, whose opaque surfaces take their colour from a shader."""

from typing import Self

from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.view import RenderOptions
from nerfkiln.gloss.overlay import Overlay, Takeover
from nerfkiln.interface import Header, Representation, State
from nerfkiln.radiance.sampling import Rays

# How far before the middle of its opacity a field's surface may begin: so many training pixels, or else render steps.
_SKIN_PIXELS, _SKIN_STEPS = 3.0, 4.0
# A veil of half opacity is itself taken for the surface. The shader fades out on the way there, so that nothing pops.
_CLEAR_VEIL, _SURFACE_OPACITY = 0.35, 0.5


class WithSolids(Overlay):
    """The shader colours the solid surface on which a ray ends. What the ray has passed through is laid over that."""

    FEATURE = "solids"

    @classmethod
    def stored(cls, inner: Representation, header: Header, state: State, runtime: Runtime) -> Self:
        return cls(inner, cls._stored_shader(state, runtime), state.tensors["shares"], header, runtime)

    def _take_over(self, rays: Rays, lengths: Tensor, options: RenderOptions) -> Takeover:
        points = rays.origins + lengths[:, None] * rays.directions
        shares = self.shares_at(points)
        rows = shares[:, 0].nonzero()[:, 0]
        field, pixel = self.inner, self._header.pixel_size / self._header.space.side
        starts = lengths[rows] - max(_SKIN_PIXELS * pixel, _SKIN_STEPS * field.step_length)
        before = self._shown_before(rays[rows], starts, options)
        clearness = ((_SURFACE_OPACITY - before[:, 3:]) / (_SURFACE_OPACITY - _CLEAR_VEIL)).clamp(0, 1)
        colours = self._light(points[rows], rays.directions[rows], True, options)
        return Takeover(rows, shares[rows] * clearness, colours, starts, before)
