"""A block of a place whose capture recorded its true triangles, its *scenery*. Its shape is then not learned.

Rays meet the triangles, and a carried shader colours them, as it does a figure that stands still. A field, with a
shader of its own, learns only what is *loose*: hair, displacement, and clutter too fine to keep as triangles.

This needs Warp, so import it only for such a block.
"""

from nerfkiln.scenery.surfaces import Surfaces
from nerfkiln.scenery.wrapper import PREFIX, WithScenery

__all__ = ["PREFIX", "Surfaces", "WithScenery"]
