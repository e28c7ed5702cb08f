"""Animations whose capture recorded the subject's true motion. Its surfaces are *carried* by that, and not learned.

A ray meets the triangles as they stand at its time, which gives its point at rest. A carried shader colours that point:
it learns one material from all frames, and is told how the point is turned and what the subject's own shadows leave of
its light. `WithMotion` is the representation, and `CarriedImplementation` trains it. The method's field, which they
wrap, learns only what is *loose*, and there is none if all is carried.

This needs Warp, so import it only for such a model.
"""

from nerfkiln.carrying.learner import CarriedImplementation
from nerfkiln.carrying.surface import CarriedSurface
from nerfkiln.carrying.wrapper import WithMotion, has_field

__all__ = ["CarriedImplementation", "CarriedSurface", "WithMotion", "has_field"]
