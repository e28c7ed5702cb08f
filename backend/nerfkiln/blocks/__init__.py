"""A place that is too large for one field, as many (Block-NeRF, Tancik et al. 2022). docs/places.md has the design.

A *block* is a box of the place. What has been learned of it lies in *parts*, each an ordinary representation: a fine
one, and a small, coarse one for afar. A place from photos has one coarse part for all of it instead, its *guide*.
"""

from nerfkiln.blocks.cache import PartCache
from nerfkiln.blocks.layout import Block, Layout
from nerfkiln.blocks.place import Place

__all__ = ["Block", "Layout", "PartCache", "Place"]
