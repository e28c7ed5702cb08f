"""Install Backend: an environment of our own, made from Blender's Python, with the PyTorch that suits this machine.

Every step can be cancelled and repeated.
"""

import contextlib
import ctypes
import functools
import platform
import re
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import check_writable

from . import environment
from .environment import InstallReceipt, Wheel
from .process import run_program
from .steps import Status, Steps, in_thread

TORCH_VERSION = "2.13.0"
_TORCH_INDEX = "https://download.pytorch.org/whl"

_OTHER_MEGABYTES = 330  # Warp, SciPy, FFmpeg and the rest
_NVML_TEXT_BYTES = 96  # enough for a name or a version
_TOO_NEW_FOR_CUDA_12 = 10.0  # compute capability
_OLDEST_GPU = 7.5  # compute capability, for the fast kernels
_CUDA_13_DRIVER = 580  # which Warp and PyTorch's default build need
_CUDA_12_DRIVER = 528
_OLDEST_MACOS = 14

_PIP = "pip>=24.1"  # the first that reports progress to a pipe
_RAW_PROGRESS = ("--progress-bar", "raw")
_DISK_FOR_EACH_DOWNLOADED = 4  # the download, and what it unpacks to
_FULL_DISK_BYTES = 200e6  # with less than this free, that is why pip failed
_QUOTED_LETTERS = 200
_DOWNLOAD_SHARE = 0.85  # of the progress bar
_UNITS = {"kB": 1e-3, "MB": 1.0, "GB": 1e3}


@dataclass(frozen=True)
class Gpu:
    name: str
    capability: float
    driver: int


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
    gpu = yield from in_thread(best_gpu)  # Waking the driver can take a second.
    return choose(sys.platform, platform.machine(), platform.mac_ver()[0], gpu)


def best_gpu() -> Gpu | None:
    """From the driver's own library, which is there even where nvidia-smi is not, as in a Flatpak. 0 is success."""
    try:
        nvml = ctypes.CDLL("nvml.dll" if sys.platform == "win32" else "libnvidia-ml.so.1")
    except OSError:
        return None
    if nvml.nvmlInit_v2():
        return None
    driver, name = (ctypes.create_string_buffer(_NVML_TEXT_BYTES) for _ in range(2))
    count, major, minor = (ctypes.c_int() for _ in range(3))
    handle = ctypes.c_void_p()
    nvml.nvmlSystemGetDriverVersion(driver, _NVML_TEXT_BYTES)
    nvml.nvmlDeviceGetCount_v2(ctypes.byref(count))
    gpus = [
        Gpu(name.value.decode(), major.value + minor.value / 10, int(driver.value.partition(b".")[0] or 0))
        for index in range(count.value)
        if nvml.nvmlDeviceGetHandleByIndex_v2(index, ctypes.byref(handle)) == 0
        and nvml.nvmlDeviceGetName(handle, name, _NVML_TEXT_BYTES) == 0
        and nvml.nvmlDeviceGetCudaComputeCapability(handle, ctypes.byref(major), ctypes.byref(minor)) == 0
    ]
    nvml.nvmlShutdown()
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
    if gpu.capability < _OLDEST_GPU:  # Gigabytes for plain kernels would seldom buy more speed than the CPU's own.
        return on_cpu(f"The fast GPU kernels need a GTX 16, an RTX 20 or newer, so the {gpu.name} is not used.")
    if gpu.driver >= _CUDA_13_DRIVER:
        return TorchBuild(f"the {gpu.name}", "cu130" if is_windows else None, 1900 if is_windows else 2700)
    update = f"Update the NVIDIA driver to {_CUDA_13_DRIVER} or later, then install again"
    if gpu.driver < _CUDA_12_DRIVER or gpu.capability >= _TOO_NEW_FOR_CUDA_12:
        return on_cpu(f"The driver is too old to use the {gpu.name}. {update}.")
    note = f"With driver {gpu.driver} only the default method gets its fast kernels. {update}, for the others."
    return TorchBuild(f"the {gpu.name}", "cu126", 2600 if is_windows else 3300, note)


@dataclass
class PipProgress:
    """Reads pip's lines, for the progress bar alone."""

    expected: float  # megabytes
    finished: float = 0.0
    current: float = 0.0
    package: str = ""

    def __call__(self, line: str) -> Status | None:
        received = 0.0
        if line.startswith("Installing collected packages"):
            return Status("Unpacking", self._fraction(self.current))
        if file := re.search(r"(?:Downloading|Using cached) (?:\S*/)?(\w+)-\S*\.whl \(([\d.]+) ([kMG]B)\)", line):
            self.finished += self.current
            self.package = file[1]
            self.current = float(file[2]) * _UNITS[file[3]]
        elif progress := re.match(r"Progress (\d+) of", line):
            received = int(progress[1]) / 1e6
        else:
            return None
        return Status(
            f"Downloading {self.package}: {self.finished + received:,.0f} MB so far", self._fraction(received)
        )

    def _fraction(self, received: float) -> float:
        return _DOWNLOAD_SHARE * min((self.finished + received) / self.expected, 1)


def install(build: TorchBuild, wheel: Wheel) -> Steps[bool]:
    """Return whether the packages for Find Poses came too. Some platforms have no build of them."""
    folder = environment.folder()
    check_writable(folder / "pyvenv.cfg")
    needed = build.megabytes * _DISK_FOR_EACH_DOWNLOADED * 1e6
    if shutil.disk_usage(folder).free < needed:
        raise KilnError(f"The backend needs about {needed / 1e9:.1f} GB free in {folder}. Make room, then try again.")
    with _keeping_the_old(folder):
        has_poses = yield from _fill(folder, build, wheel)
    for other in environment.abandoned():
        yield from in_thread(functools.partial(shutil.rmtree, other, ignore_errors=True))
    return has_poses


@contextlib.contextmanager
def _keeping_the_old(folder: Path) -> Iterator[None]:
    """An environment that works stands aside, and comes back if the new one is not finished."""
    if environment.read_receipt(folder) is None:
        yield
        return
    try:
        old = folder.rename(environment.discarded_name())
    except OSError as error:
        raise KilnError(f"The backend in {folder} is in use. Close any other Blender, then try again.") from error
    try:
        yield
    except BaseException:
        with contextlib.suppress(OSError):
            if folder.exists():
                folder.rename(environment.discarded_name())
            old.rename(folder)
        raise


def _fill(folder: Path, build: TorchBuild, wheel: Wheel) -> Steps[bool]:
    # A cancelled pip leaves half a package, which it would take for whole. Its cache keeps what was downloaded.
    yield from _make_venv(folder, keep_packages=False)
    progress = PipProgress(build.megabytes)
    yield Status("Preparing pip", 0)
    yield from _pip(folder, None, _PIP)
    yield Status("Fetching PyTorch", 0)
    sources: list[str] = []
    if build.index and not (yield from _is_offered(folder, build.requirement)):
        sources = ["--index-url", build.index]
    yield from _pip(folder, progress, build.requirement, *sources)
    yield Status("Fetching the other packages")
    yield from _pip(folder, progress, "--prefer-binary", wheel.path)
    code, _ = yield from run_program(
        [*_pip_install(folder), "--only-binary", ":all:", f"{wheel.path}[poses]"], progress
    )
    # With no digest, the next use unpacks the wheel: pip leaves alone one whose version it already has.
    InstallReceipt("", wheel.requirements, _base_python()).write(folder)
    return code == 0


def relink() -> Steps[None]:
    """Point the environment at this Blender's Python. Its packages stay, so nothing is downloaded."""
    folder = environment.folder()
    receipt = environment.read_receipt(folder)
    assert receipt
    yield from _make_venv(folder, keep_packages=True)
    replace(receipt, base_python=_base_python()).write(folder)


def _base_python() -> str:
    if not sys.executable:
        raise KilnError("This Blender has no Python program of its own. Choose an existing one in the preferences.")
    return str(Path(getattr(sys, "_base_executable", sys.executable)).resolve())


def _make_venv(folder: Path, keep_packages: bool) -> Steps[None]:
    yield Status("Making the environment", 0)
    for link in folder.glob("bin/python*"):  # venv would keep those that point to a Python that has gone
        link.unlink()
    code, lines = yield from run_program(
        [_base_python(), "-I", "-m", "venv", "--without-pip" if keep_packages else "--clear", folder]
    )
    if code:
        raise KilnError(
            f"Blender's Python could not make an environment ({_last_words(lines)}). If this Blender came from a "
            "Linux distribution, install its python3-venv package; or choose an existing Python in the preferences."
        )


def _pip_install(folder: Path) -> list[str | Path]:
    options = ["--no-input", "--disable-pip-version-check", "--no-compile", "--no-warn-script-location"]
    return [environment.python_in(folder), "-I", "-u", "-X", "utf8", "-m", "pip", "install", *options]


def _is_offered(folder: Path, requirement: str) -> Steps[bool]:
    """Whether pip's own configuration has it, as a studio's mirror may."""
    return (yield from run_program([*_pip_install(folder), "--dry-run", "--no-deps", requirement]))[0] == 0


def _pip(folder: Path, progress: PipProgress | None, *arguments: str | Path) -> Steps[None]:
    if progress:
        code, lines = yield from run_program([*_pip_install(folder), *_RAW_PROGRESS, *arguments], progress)
    else:
        code, lines = yield from run_program([*_pip_install(folder), *arguments])
    if code and shutil.disk_usage(folder).free < _FULL_DISK_BYTES:
        raise KilnError(f"The disk filled up while installing in {folder}. Make room, then press Install Backend.")
    if code:
        raise KilnError(
            f"pip could not install the backend ({_last_words(lines)}). Check the connection and any proxy, "
            "then press Install Backend: finished downloads are kept."
        )


def _last_words(lines: list[str]) -> str:
    """To quote. Of pip's errors, the first names the package."""
    said = [line.strip() for line in lines if line.strip()] or ["it gave no reason"]
    return next((line for line in said if line.startswith("ERROR")), said[-1])[:_QUOTED_LETTERS]
