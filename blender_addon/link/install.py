"""Install Backend: an environment of our own, made from Blender's Python. Every step can be cancelled and repeated."""

import contextlib
import functools
import re
import shutil
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError

from . import environment
from .environment import InstallReceipt, Wheel
from .hardware import TorchBuild
from .process import run_program
from .steps import Status, Steps, in_thread

_PIP = "pip>=24.1"  # the first that reports progress to a pipe
_RAW_PROGRESS = ("--progress-bar", "raw")
_DISK_FOR_EACH_DOWNLOADED = 4  # the download, and what it unpacks to
_FULL_DISK_BYTES = 200e6  # with less than this free, that is why pip failed
_QUOTED_LETTERS = 200
_DOWNLOAD_SHARE = 0.85  # of the progress bar
_UNITS = {"kB": 1e-3, "MB": 1.0, "GB": 1e3}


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
    return next((line.strip()[:_QUOTED_LETTERS] for line in reversed(lines) if line.strip()), "it gave no reason")
