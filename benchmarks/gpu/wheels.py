"""Gather the small libraries that `python build.py gpu` needs, for a machine with no network.

Copy the folder along with the project. That machine must have its own torch for CUDA, and numpy, scipy, Pillow,
imageio, safetensors, psutil, filelock, typer and pytest. It needs no Warp.
"""

import argparse
import importlib.metadata
import subprocess
import sys
import zipfile
from pathlib import Path

DEFAULT_FOLDER = Path(__file__).resolve().parents[2] / "dist" / "gpu-wheels"
_LIBRARIES = ("charset-normalizer", "dacite", "json-with-comments", "OpenEXR", "platformdirs")
_LINUX = ["manylinux_2_28_x86_64", "manylinux_2_27_x86_64", "manylinux2014_x86_64"]


def unpack(wheels: Path, folder: Path) -> None:
    """Those that this Python lacks, so that `folder` can go on its path. Nothing is installed."""
    for wheel in sorted(wheels.glob("*.whl")):
        if not any(importlib.metadata.distributions(name=wheel.name.partition("-")[0])):
            with zipfile.ZipFile(wheel) as archive:
                archive.extractall(folder)


def main(words: list[str]) -> int:
    parser = argparse.ArgumentParser("python build.py gpu-wheels", description=__doc__)
    parser.add_argument("--output", "-o", type=Path, default=DEFAULT_FOLDER, help="dist/gpu-wheels by default")
    parser.add_argument("--python", default="3.12", help="that machine's version: 3.12 by default")
    parser.add_argument("--platform", nargs="+", default=_LINUX, help="pip's tags for it: x86-64 Linux by default")
    options = parser.parse_args(words)
    target = [f"--python-version={options.python}", *(f"--platform={tag}" for tag in options.platform)]
    download = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--only-binary=:all:"]
    if code := subprocess.run([*download, *target, "--dest", options.output, *_LIBRARIES], check=False).returncode:
        return code
    size = sum(wheel.stat().st_size for wheel in options.output.glob("*.whl"))
    print(f"{options.output} holds {size / 1e6:.1f} MB of wheels.")
    return 0
