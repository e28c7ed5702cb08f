"""The operations that exist twice: `reference` has them in plain torch, and documents them; `portable`, in Warp."""

from importlib import import_module
from types import ModuleType

from nerfkiln.compute.runtime import Runtime


def kernels_for(runtime: Runtime) -> ModuleType:
    """A fused back end uses them only to trace a single ray, for which the plain ones are quick enough."""
    return import_module(f"{__name__}.{'portable' if runtime.kernels == 'portable' else 'reference'}")
