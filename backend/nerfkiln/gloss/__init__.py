"""Reflections for a field that keeps its own colours: a shader is laid over it, in the places where that does better.

`WithSolids` is for a capture whose subject has fur, smoke or veils, and shades its opaque surfaces. `WithGloss` is for
photos of a glossy object, which come with no passes: it takes shape and normals from their silhouettes, and learns the
surroundings from what they reflect.
"""

from nerfkiln.gloss.glossiness import is_glossy
from nerfkiln.gloss.overlay import Overlay
from nerfkiln.gloss.photo_learner import GlossyImplementation
from nerfkiln.gloss.photos import WithGloss
from nerfkiln.gloss.solid_learner import SolidsImplementation, has_solids, with_solid_depths
from nerfkiln.gloss.solids import WithSolids

OVERLAYS: tuple[type[Overlay], ...] = (WithGloss, WithSolids)

__all__ = [
    "OVERLAYS",
    "GlossyImplementation",
    "SolidsImplementation",
    "WithGloss",
    "WithSolids",
    "has_solids",
    "is_glossy",
    "with_solid_depths",
]
