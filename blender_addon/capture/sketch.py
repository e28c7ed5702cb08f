"""Goes once its users import rigs.sketch."""

from .rigs.sketch import rough_hull, sketch_shots, wireframes  # noqa: F401
