"""The table of methods; choosing a device; saving and loading."""

from nerfkiln.model.devices import choose_runtime
from nerfkiln.model.loading import load_model
from nerfkiln.model.model import Cells, Model
from nerfkiln.model.picture import Picture
from nerfkiln.model.runtime import Runtime

__all__ = ["Cells", "Model", "Picture", "Runtime", "choose_runtime", "load_model"]
