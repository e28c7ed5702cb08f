"""What the result buttons share: running an export on the current NeRF, and the folders that it needs."""

import contextlib
import json
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import bpy

from ..link.commands import run_command
from ..link.steps import Steps
from ..preview.objects import Nerf
from . import nerfs, preferences, workspace
from .jobs import JobOperator


class ResultOperator(JobOperator):
    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        return nerfs.missing(context.scene)


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="nerfkiln-", ignore_cleanup_errors=True) as folder:
        yield Path(folder)


@contextlib.contextmanager
def new_result_folder(scene: Any, name: str) -> Iterator[Path]:
    """A folder of its own, since earlier results may be in use. It goes again if the work does not finish."""
    folder = workspace.unused(workspace.folder(scene) / "results" / name)
    try:
        yield folder
    except BaseException:
        shutil.rmtree(folder, ignore_errors=True)
        raise


def export(nerf: Nerf, command: str, output: Path, options: Sequence[object], label: str) -> Steps[str]:
    """Run a command on the NeRF as its boxes and spheres leave it, and return what it prints."""
    backend = preferences.local_backend()
    with scratch_folder() as scratch:
        regions = write_list(scratch / "regions.json", nerf.regions)
        arguments = [command, nerf.model, "-o", output, "--regions", regions, *options, *backend.device_arguments]
        return (yield from run_command(backend, [str(argument) for argument in arguments], label))


def time_options(scene: Any, nerf: Nerf) -> list[object]:
    """A moving NeRF is exported as it is at the current frame."""
    return ["--time", nerf.time_at(scene.frame_current_final) or 0]


def write_list(path: Path, items: Sequence[Any]) -> Path:
    """Write cameras or regions for the backend."""
    path.write_text(json.dumps([item.to_json() for item in items]))
    return path


def last_json(output: str) -> Any:
    """A library may have printed before the command did."""
    return json.loads(output.strip().splitlines()[-1])
