"""Goes once its users import scene.cameras."""

from .scene.cameras import aim_camera, apply_camera, read_camera  # noqa: F401
