"""Warp, started quietly and strictly. Import it from here, and only for work that needs it."""

import os

from nerfkiln.core.errors import KilnError

try:
    import warp as wp
except ImportError as error:
    raise KilnError(
        f"This needs NVIDIA Warp, which could not be imported ({error}). Run `pip install warp-lang`."
    ) from error

wp.config.log_level = wp.LOG_WARNING
wp.config.launch_array_access_mode = wp.config.LaunchArrayAccessMode.STRICT
wp.config.enable_backward = False  # gradients are written by hand


def _start() -> None:
    """Warp's native code warns on standard error wherever there is no CUDA driver; we name the device ourselves."""
    kept, nowhere = os.dup(2), os.open(os.devnull, os.O_WRONLY)
    try:
        os.dup2(nowhere, 2)
        wp.init()
    finally:
        os.dup2(kept, 2)
        os.close(kept)
        os.close(nowhere)


_start()

__all__ = ["wp"]
