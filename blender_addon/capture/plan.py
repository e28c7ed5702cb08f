"""Goes once its users import scene.objects."""

from .scene.objects import nothing_to_capture  # noqa: F401
