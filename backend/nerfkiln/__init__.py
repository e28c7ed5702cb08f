"""The NeRF Kiln backend. Its public interface is the command line and `__all__`; every module is private."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from nerfkiln._version import __version__

if TYPE_CHECKING:
    from nerfkiln.formats.cameras import Camera, look_at
    from nerfkiln.formats.errors import KilnError
    from nerfkiln.formats.readers import read_dataset
    from nerfkiln.model import Model, load_model

__all__ = ["Camera", "KilnError", "Model", "__version__", "load_model", "look_at", "read_dataset"]

# Imported on first use: Blender imports this package too, and has no torch.
_HOMES = {
    "Camera": "formats.cameras",
    "look_at": "formats.cameras",
    "KilnError": "formats.errors",
    "read_dataset": "formats.readers",
    "Model": "model",
    "load_model": "model",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
