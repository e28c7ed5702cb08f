"""The NeRF Kiln backend. Its public interface is the command line and `__all__`; every module is private."""

from nerfkiln._version import __version__

__all__ = ["__version__"]
