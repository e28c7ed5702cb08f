"""One module for each row of `core.methods`, and the choice among a method's implementations."""

from dataclasses import replace
from importlib import import_module

from nerfkiln.compute.runtime import KERNELS, Runtime, Say, log_warning
from nerfkiln.core.methods import method_info
from nerfkiln.interface import Implementation, Method, State


def find_method(name: str) -> Method:
    return import_module(method_info(name).package).METHOD


def pick_implementation(
    name: str, runtime: Runtime, report: Say = log_warning, stored: State | None = None
) -> tuple[Implementation, Runtime]:
    """The method's fastest that `runtime` allows, and the runtime with the device and kernels that it really uses.

    `stored` is the model that it is to load, if there is one.
    """
    method = find_method(name)
    offered, is_checked_apart = method.implementations, method.is_checked_apart
    if stored and method.is_unfused(stored):
        offered, is_checked_apart = {kernels: offered[kernels] for kernels in KERNELS[1:]}, False
    if runtime.choose_among and (runtime.backend not in offered or is_checked_apart):
        runtime = runtime.choose_among(offered, report, name if is_checked_apart else "")
    slower = KERNELS[KERNELS.index(runtime.kernels) :]
    allowed = (replace(runtime, kernels=kernels, notes=list(runtime.notes)) for kernels in slower)
    picked = next(each for each in allowed if each.backend in offered)
    return offered[picked.backend](picked), picked
