"""Goes once its users import scene.stage."""

from .scene.stage import add_camera, add_studio_light, engine_of  # noqa: F401
