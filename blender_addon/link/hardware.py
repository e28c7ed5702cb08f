"""Which build of PyTorch suits this machine, and what its owner gets with it."""

import platform
import shutil
import sys
from dataclasses import dataclass

from nerfkiln.core.errors import KilnError

from .commands import run_program
from .steps import Steps

TORCH_VERSION = "2.13.0"
_TORCH_INDEX = "https://download.pytorch.org/whl"

_OTHER_MEGABYTES = 330  # Warp, SciPy, FFmpeg and the rest
# The oldest card (compute capability) and driver of CUDA 13, which Warp and PyTorch's default build need, and of 12.6.
_CUDA_13 = (7.5, 580)
_CUDA_12 = (5.0, 528)
_TOO_NEW_FOR_CUDA_12 = 10.0


@dataclass(frozen=True)
class Card:
    name: str
    capability: float
    driver: int


@dataclass(frozen=True)
class Build:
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


def detect() -> Steps[Build]:
    card = None
    if program := shutil.which("nvidia-smi"):
        outcome = yield from run_program(
            [program, "--query-gpu=name,compute_cap,driver_version", "--format=csv,noheader"]
        )
        card = best_card(outcome.output)
        if card is None and "compute_cap" in "".join([outcome.output, *outcome.complaints]):
            card = Card("NVIDIA card", _CUDA_13[0], 0)  # Its driver is too old even to know the question.
    return choose(sys.platform, platform.machine(), platform.mac_ver()[0], card)


def best_card(listing: str) -> Card | None:
    """From the CSV of nvidia-smi."""
    cards = []
    for line in listing.splitlines():
        try:
            name, capability, driver = line.rsplit(",", 2)
            cards.append(Card(name.strip(), float(capability), int(driver.split(".")[0])))
        except ValueError:
            continue
    return max(cards, key=lambda card: card.capability, default=None)


def choose(system: str, machine: str, macos: str, card: Card | None) -> Build:
    if system == "darwin":
        if machine != "arm64" or int(macos.split(".")[0] or 0) < 14:
            raise KilnError("The backend needs Apple Silicon and macOS 14 or later. This Mac can still capture.")
        return Build("Apple Silicon", None, 90)
    is_windows = system == "win32"  # PyPI's build is for the CPU on Windows, and for CUDA 13 on Linux.

    def on_cpu(note: str) -> Build:
        return Build("the CPU", None if is_windows else "cpu", 120 if is_windows else 190, note)

    if card is None:
        return on_cpu("No NVIDIA card was found.")
    if card.capability >= _CUDA_13[0] and card.driver >= _CUDA_13[1]:
        return Build(f"the {card.name}", "cu130" if is_windows else None, 1900 if is_windows else 2700)
    if card.capability < _CUDA_12[0]:
        return on_cpu(f"The {card.name} is too old for PyTorch.")
    update = f"Update the NVIDIA driver to {_CUDA_13[1]} or later, then install again"
    if card.driver < _CUDA_12[1] or card.capability >= _TOO_NEW_FOR_CUDA_12:
        return on_cpu(f"The driver is too old to use the {card.name}. {update}.")
    if card.capability < _CUDA_13[0]:
        note = "The fast GPU kernels need a GTX 16, an RTX 20 or newer, so this card gets the slower plain ones."
    else:
        note = f"With driver {card.driver} it gets the slower plain kernels. {update}, for the fast ones."
    return Build(f"the {card.name} or the CPU, whichever is faster", "cu126", 2600 if is_windows else 3300, note)
