"""A trained model: what it offers, how it makes a picture, and its file."""

from nerfkiln.model.model import Cells, Model
from nerfkiln.model.picture import Picture

__all__ = ["Cells", "Model", "Picture"]
