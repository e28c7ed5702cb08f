"""The capture settings."""


class CaptureSettings:
    """A mixin of `scene.nerfkiln`."""
