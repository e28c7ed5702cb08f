"""The Python environment that Install Backend makes, and whether it still fits this Blender and this add-on."""

import email
import functools
import hashlib
import json
import shutil
import sys
import uuid
import zipfile
from dataclasses import asdict, dataclass, replace
from enum import Enum, auto
from pathlib import Path

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import replacing
from nerfkiln.core.validation import structure

from .process import home

_RECEIPT = "nerfkiln.json"
_RECEIPT_VERSION = 1


class EnvironmentState(Enum):
    ABSENT = auto()
    READY = auto()
    UNLINKED = auto()  # its packages fit, but the Python that it was made from has gone
    OUTDATED = auto()  # it was made for another version of Python, or this add-on needs other packages


@dataclass(frozen=True)
class Wheel:
    """The backend that came with this add-on."""

    path: Path
    digest: str
    requirements: list[str]


@dataclass(frozen=True)
class InstallReceipt:
    """Written last, so an environment without one is unfinished."""

    digest: str
    requirements: list[str]
    base_python: str
    version: int = _RECEIPT_VERSION

    def write(self, environment: Path) -> None:
        with replacing(environment / _RECEIPT) as scratch:
            scratch.write_text(json.dumps(asdict(self)))


def folder() -> Path:
    """The environment for this Blender's Python."""
    return home() / "backend" / f"python{sys.version_info.major}.{sys.version_info.minor}"


def python_in(environment: Path) -> Path:
    return environment / "Scripts" / "python.exe" if sys.platform == "win32" else environment / "bin" / "python"


@functools.cache
def bundled_wheel() -> Wheel | None:
    """None in a checkout of the source."""
    path = next((Path(__file__).parents[1] / "wheels").glob("nerfkiln-*.whl"), None)
    return read_wheel(path) if path else None


def read_wheel(path: Path) -> Wheel:
    with zipfile.ZipFile(path) as archive:
        metadata = archive.read(next(name for name in archive.namelist() if name.endswith(".dist-info/METADATA")))
    needs = email.message_from_bytes(metadata).get_all("Requires-Dist", [])
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    return Wheel(path, digest, sorted(need for need in needs if "extra ==" not in need))


def read_receipt(environment: Path) -> InstallReceipt | None:
    try:
        receipt = structure(InstallReceipt, json.loads((environment / _RECEIPT).read_text()))
    except (OSError, ValueError):
        return None
    return receipt if receipt.version == _RECEIPT_VERSION else None


def discarded_name() -> Path:
    return folder().with_name(f"discarded-{uuid.uuid4().hex[:8]}")


def state() -> EnvironmentState:
    if _working():
        return EnvironmentState.READY
    receipt = read_receipt(folder())
    if receipt and _has_requirements(receipt):
        return EnvironmentState.UNLINKED
    return EnvironmentState.OUTDATED if any(map(read_receipt, _all())) else EnvironmentState.ABSENT


def working_python() -> Path | None:
    found = _working()
    return python_in(found[0]) if found else None


def update_backend() -> None:
    """Give the working environment this add-on's copy of the backend, if it has another."""
    if (found := _working()) and (wheel := bundled_wheel()):
        environment, receipt = found
        if wheel.digest != receipt.digest:
            _unpack(wheel, environment)
            replace(receipt, digest=wheel.digest).write(environment)


def abandoned() -> list[Path]:
    """Environments that were discarded, and those for other versions of Python whose Blenders have gone."""
    receipts = {environment: read_receipt(environment) for environment in _all() if environment != folder()}
    orphans = [path for path, receipt in receipts.items() if receipt and not Path(receipt.base_python).exists()]
    return [*folder().parent.glob("discarded-*"), *orphans]


def _all() -> list[Path]:
    return [folder(), *sorted(folder().parent.glob("python3.*"), reverse=True)]


def _working() -> tuple[Path, InstallReceipt] | None:
    """Ours first. One made by another Blender serves as well, for as long as that Blender stays."""
    for environment in _all():
        receipt = read_receipt(environment)
        linked = receipt and Path(receipt.base_python).exists() and python_in(environment).exists()
        if receipt and linked and _has_requirements(receipt):
            return environment, receipt
    return None


def _has_requirements(receipt: InstallReceipt) -> bool:
    wheel = bundled_wheel()
    return wheel is None or wheel.requirements == receipt.requirements


def _unpack(wheel: Wheel, environment: Path) -> None:
    """The wheel is pure Python, so this takes a moment, and no pip or network."""
    windows = environment / "Lib" / "site-packages"
    packages = next(environment.glob("lib/python3*/site-packages"), windows)
    try:
        for old in [*packages.glob("nerfkiln"), *packages.glob("nerfkiln-*.dist-info")]:
            shutil.rmtree(old)
        with zipfile.ZipFile(wheel.path) as archive:
            archive.extractall(packages)
    except OSError as error:
        raise KilnError(f"Cannot update the backend in {environment}: {error}. Press Install Backend.") from error
