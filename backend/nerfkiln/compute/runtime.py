"""Where the work runs, and on which kernels."""

import contextlib
import functools
from collections.abc import Iterator
from dataclasses import dataclass, field

import psutil
import torch

from nerfkiln.fused.library import NATIVE_BUILD, Build
from nerfkiln.kernels.interface import REFERENCE, Kernels


@dataclass(frozen=True)
class Runtime:
    device: torch.device
    kernels: str  # "fused", "portable" or "reference"; methods without a fused path take the portable one
    threads: int
    description: str = ""
    notes: list[str] = field(default_factory=list)  # what the user should know, such as why a GPU was passed over
    build: Build = NATIVE_BUILD

    @functools.cached_property
    def operations(self) -> Kernels:
        if self.kernels == "reference":
            return REFERENCE
        from nerfkiln.kernels.portable import portable_kernels

        return portable_kernels(self.threads)

    def free_bytes(self) -> int:
        if self.device.type == "cuda":
            return torch.cuda.mem_get_info(self.device)[0]
        return psutil.virtual_memory().available


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    """torch's own threads spin after each operation, on the cores that the fused kernels are about to need."""
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
