"""Finds a Blender, and has it run the add-on's batch worker."""

import importlib.util
import json
import shutil
import sys
from pathlib import Path
from typing import Any

from nerfkiln.batch.processes import Slot, describe_death, run_process
from nerfkiln.core.errors import KilnError

_LIBRARY = Path(__file__).parents[1]
_MAC_BLENDER = "/Applications/Blender.app/Contents/MacOS/Blender"


def blender_command(chosen: Path | None) -> list[str]:
    """`chosen` is Blender, or a Python that has the bpy module. By default: our own bpy, else Blender on PATH."""
    if chosen:
        chosen = chosen / "Contents" / "MacOS" / "Blender" if chosen.suffix == ".app" else chosen
        program = shutil.which(chosen.absolute()) or shutil.which(chosen)
        if program is None:
            raise KilnError(f"{chosen} is not a program. Give --blender Blender's own file, or a Python with bpy.")
    elif importlib.util.find_spec("bpy"):
        program = sys.executable
    elif not (program := shutil.which("blender") or shutil.which(_MAC_BLENDER)):
        raise KilnError("Blender was not found. Give its path with --blender, or put it on PATH.")
    # A wheel carries the worker beside the backend. In a checkout it is part of the add-on.
    scripts = [_LIBRARY.parent / "nerfkiln_addon", _LIBRARY.parents[1] / "blender_addon"]
    script = str((scripts[0] if scripts[0].is_dir() else scripts[1]) / "batch" / "main.py")
    if Path(program).name.lower().startswith("python"):
        return [program, "-P", script]
    return [program, "--background", "--factory-startup", "--disable-autoexec", "-noaudio", "--python", script, "--"]


def ask_blender(command: list[str], order: dict[str, Any], log: Path, timeout: float, slot: Slot) -> dict[str, Any]:
    """The order and the answer are files beside `log`."""
    question, answer = log.with_suffix(".order"), log.with_suffix(".answer")
    answer.unlink(missing_ok=True)
    question.write_text(json.dumps({**order, "library": str(_LIBRARY), "threads": slot.threads}), encoding="utf-8")
    code = run_process([*command, str(question)], log, timeout, slot, "Blender")
    try:
        fields: dict[str, Any] = json.loads(answer.read_bytes())
    except (OSError, ValueError):
        raise describe_death("Blender", code, log) from None
    question.unlink()
    answer.unlink()
    if "error" in fields:
        raise KilnError(fields["error"])
    return fields
