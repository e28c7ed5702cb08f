"""The default method: Instant-NGP, sized to the budget, with fused kernels for its whole step and its whole picture."""

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.options import switch
from nerfkiln.interface import Implementation, Method
from nerfkiln.methods.hashgrid.design import DESIGN


def _fused_cpu(runtime: Runtime) -> Implementation:
    from nerfkiln.methods.hashgrid.cpu import CpuImplementation  # only this needs Warp, for its compiler

    return CpuImplementation(DESIGN, runtime)


def _fused_cuda(runtime: Runtime) -> Implementation:
    from nerfkiln.methods.hashgrid.cuda import CudaImplementation

    return CudaImplementation(DESIGN, runtime)


METHOD = Method(
    DESIGN.implementations() | {"fused-cpu": _fused_cpu, "fused-cuda": _fused_cuda},
    casts_rays=True,
    check_options=lambda options: switch(options, "shading", True),
)
