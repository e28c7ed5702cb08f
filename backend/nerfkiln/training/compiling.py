"""Loading the kernels before the clock starts, and saying so when that means compiling them."""

import threading
from collections.abc import Callable

from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.warp_setup import wp
from nerfkiln.fused.library import library
from nerfkiln.model.methods.hashgrid import LEVELS

_LONGER_THAN_LOADING = 1.0  # seconds


def load_kernels(runtime: Runtime, kernels: str, report: Callable[[str], object]) -> None:
    notice = threading.Timer(
        _LONGER_THAN_LOADING, report, ["Compiling the kernels for this machine. This happens once."]
    )
    notice.start()
    try:
        if kernels == "fused":
            library(LEVELS, runtime.build)
        elif kernels == "portable":
            from nerfkiln.kernels.portable import MODULES

            for module in MODULES:
                wp.load_module(module, wp.device_from_torch(runtime.device))
    finally:
        notice.cancel()
