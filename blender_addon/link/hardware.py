"""Which build of PyTorch suits this machine, and what its owner gets with it."""

import contextlib
import platform
import shutil
import sys
from dataclasses import dataclass

from nerfkiln.core.errors import KilnError

from .process import run_program
from .steps import Steps

TORCH_VERSION = "2.13.0"
_TORCH_INDEX = "https://download.pytorch.org/whl"

_OTHER_MEGABYTES = 330  # Warp, SciPy, FFmpeg and the rest
_UNKNOWN_QUERY = 2  # nvidia-smi's exit code for an invalid argument
_TOO_NEW_FOR_CUDA_12 = 10.0  # compute capability
_OLDEST_MACOS = 14


@dataclass(frozen=True)
class Gpu:
    name: str
    capability: float
    driver: int


# The least that each needs. Warp and PyTorch's default build are for CUDA 13.
_CUDA_13 = Gpu("CUDA 13", capability=7.5, driver=580)
_CUDA_12 = Gpu("CUDA 12.6", capability=5.0, driver=528)


@dataclass(frozen=True)
class TorchBuild:
    device: str  # in words
    flavour: str | None  # as PyTorch's own index names it; None for PyPI's build
    torch_megabytes: int
    note: str = ""

    @property
    def requirement(self) -> str:
        return f"torch=={TORCH_VERSION}+{self.flavour}" if self.flavour else f"torch=={TORCH_VERSION}"

    @property
    def index(self) -> str | None:
        return f"{_TORCH_INDEX}/{self.flavour}" if self.flavour else None

    @property
    def megabytes(self) -> int:
        """Roughly, to download."""
        return self.torch_megabytes + _OTHER_MEGABYTES

    def describe(self) -> str:
        size = f"{self.megabytes / 1000:.1f} GB" if self.megabytes >= 1000 else f"{round(self.megabytes, -1)} MB"
        return f"It downloads about {size}, to train on {self.device}. {self.note}".strip()


def detect() -> Steps[TorchBuild]:
    gpu = None
    if program := shutil.which("nvidia-smi"):
        code, lines = yield from run_program([program, "--query-gpu=name,compute_cap,driver_version", "--format=csv"])
        # A driver that does not know the question is too old for any build, whatever its GPU.
        gpu = Gpu("NVIDIA card", _CUDA_13.capability, 0) if code == _UNKNOWN_QUERY else best_gpu(lines)
    return choose(sys.platform, platform.machine(), platform.mac_ver()[0], gpu)


def best_gpu(lines: list[str]) -> Gpu | None:
    """From the CSV of nvidia-smi."""
    gpus = []
    for line in lines:
        with contextlib.suppress(ValueError):  # the heading, a warning, or a GPU that does not say
            name, capability, driver = line.rsplit(",", 2)
            gpus.append(Gpu(name.strip(), float(capability), int(driver.split(".")[0])))
    return max(gpus, key=lambda gpu: gpu.capability, default=None)


def choose(system: str, machine: str, macos: str, gpu: Gpu | None) -> TorchBuild:
    if system == "darwin":
        if machine != "arm64" or int(macos.split(".")[0] or 0) < _OLDEST_MACOS:
            raise KilnError("The backend needs Apple Silicon and macOS 14 or later. This Mac can still capture.")
        return TorchBuild("Apple Silicon", None, 90)
    is_windows = system == "win32"  # PyPI's build is for the CPU on Windows, and for CUDA 13 on Linux.

    def on_cpu(note: str) -> TorchBuild:
        return TorchBuild("the CPU", None if is_windows else "cpu", 120 if is_windows else 190, note)

    if gpu is None:
        return on_cpu("No NVIDIA card was found.")
    if gpu.capability >= _CUDA_13.capability and gpu.driver >= _CUDA_13.driver:
        return TorchBuild(f"the {gpu.name}", "cu130" if is_windows else None, 1900 if is_windows else 2700)
    if gpu.capability < _CUDA_12.capability:
        return on_cpu(f"The {gpu.name} is too old for PyTorch.")
    update = f"Update the NVIDIA driver to {_CUDA_13.driver} or later, then install again"
    if gpu.driver < _CUDA_12.driver or gpu.capability >= _TOO_NEW_FOR_CUDA_12:
        return on_cpu(f"The driver is too old to use the {gpu.name}. {update}.")
    if gpu.capability < _CUDA_13.capability:
        note = "The fast GPU kernels need a GTX 16, an RTX 20 or newer, so this card gets the slower plain ones."
    else:
        note = f"With driver {gpu.driver} it gets the slower plain kernels. {update}, for the fast ones."
    return TorchBuild(f"the {gpu.name} or the CPU, whichever is faster", "cu126", 2600 if is_windows else 3300, note)
