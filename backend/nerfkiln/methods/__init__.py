"""One package for each row of `core.methods`, and the choice among a method's implementations."""

from dataclasses import replace
from importlib import import_module

from nerfkiln.compute.runtime import KERNELS, Runtime
from nerfkiln.core.methods import method_info
from nerfkiln.interface import Implementation, Method


def find_method(name: str) -> Method:
    return import_module(method_info(name).package).METHOD


def pick_implementation(name: str, runtime: Runtime) -> tuple[Implementation, Runtime]:
    """The method's fastest that `runtime` allows, and the runtime with the kernels that it really uses."""
    offered = find_method(name).implementations
    allowed = (replace(runtime, kernels=kernels) for kernels in KERNELS[KERNELS.index(runtime.kernels) :])
    picked = next(each for each in allowed if each.backend in offered)
    return offered[picked.backend](picked), picked
