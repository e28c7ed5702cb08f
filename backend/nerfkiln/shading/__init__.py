"""Deferred shading, for captures that recorded their materials: sharp texture, and reflections that truly move.

The method's field then learns only the shape. A *shader* colours each ray once, where it meets that shape. It learns
from points on the true surface, so its steps march no rays. `WithShading` wraps the representation, and
`ShadedImplementation` its learner.
"""

from nerfkiln.shading.learner import ShadedImplementation, has_materials
from nerfkiln.shading.wrapper import Shaded, WithShading, shading_kernels, stored_shader

__all__ = ["Shaded", "ShadedImplementation", "WithShading", "has_materials", "shading_kernels", "stored_shader"]
