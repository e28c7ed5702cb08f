"""A scene that moves: offsets of place and time lead each sample into one still hash grid. field.py has the model."""

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.options import switch
from nerfkiln.interface import Implementation, Method
from nerfkiln.methods.dynamic.released import is_released
from nerfkiln.methods.dynamic.twin import MovingImplementation


def _fused_cpu(runtime: Runtime) -> Implementation:
    from nerfkiln.methods.dynamic.cpu import MovingOnCpu  # only this needs Warp, for its compiler

    return MovingOnCpu(runtime)


def _fused_cuda(runtime: Runtime) -> Implementation:
    from nerfkiln.methods.dynamic.cuda import MovingOnCuda

    return MovingOnCuda(runtime)


METHOD = Method(
    {
        "fused-cpu": _fused_cpu,
        "fused-cuda": _fused_cuda,
        "portable": MovingImplementation,
        "reference": MovingImplementation,
    },
    casts_rays=True,
    check_options=lambda options: switch(options, "shading", True),
    is_checked_apart=True,
    is_unfused=is_released,
)
