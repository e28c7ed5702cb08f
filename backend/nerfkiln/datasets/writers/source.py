from nerfkiln.core.colour import Colour  # noqa: F401
