"""Where the work runs, and on which kernels."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import psutil
import torch

# From the fastest down. Fused kernels do a method's whole step or picture. Portable ones are single operations in Warp,
# joined by torch. Reference ones are plain torch: the oracle for the others, and they run on any device.
KERNELS = ("fused", "portable", "reference")
MOST_THREADS = 256


@dataclass(frozen=True)
class NativeBuild:
    """How the fused CPU kernels are compiled. The defaults suit this processor; tests stand in for others."""

    flags: str | None = None  # for Clang
    float32: bool = False  # even where bfloat16 is native


@dataclass(frozen=True)
class Runtime:
    device: torch.device
    kernels: str  # the fastest of KERNELS that may be used
    threads: int
    name: str = ""  # of the processor or the graphics card
    notes: list[str] = field(default_factory=list)  # what the user should know, such as why a GPU was passed over
    build: NativeBuild = field(default_factory=NativeBuild)

    @property
    def backend(self) -> str:
        """What a method must implement to run here. Only fused kernels are written for one kind of device."""
        return f"fused-{self.device.type}" if self.kernels == "fused" else self.kernels

    @property
    def description(self) -> str:
        threads = f", {self.threads} thread{'s' * (self.threads > 1)}" if self.device.type == "cpu" else ""
        return f"{self.name}, {self.kernels} kernels{threads}"

    def free_bytes(self) -> int:
        if self.device.type == "cuda":
            return torch.cuda.mem_get_info(self.device)[0]
        return psutil.virtual_memory().available

    def floats(self, values: object) -> torch.Tensor:
        """A contiguous float32 copy on the device."""
        return torch.as_tensor(np.array(values, np.float32, order="C"), device=self.device)

    def working(self) -> contextlib.AbstractContextManager[None]:
        """Give torch its threads. They spin after each operation, so beside fused kernels it gets only one."""
        return torch_threads(1 if self.backend == "fused-cpu" else self.threads)


@contextlib.contextmanager
def torch_threads(count: int) -> Iterator[None]:
    before = torch.get_num_threads()
    torch.set_num_threads(count)
    try:
        yield
    finally:
        torch.set_num_threads(before)
