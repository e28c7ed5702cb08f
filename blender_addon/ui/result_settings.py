"""The result settings."""


class ResultSettings:
    """A mixin of `scene.nerfkiln`."""
