"""A trained model: what it offers, how it makes a picture, and its file."""

from nerfkiln.model.model import Model

__all__ = ["Model"]
