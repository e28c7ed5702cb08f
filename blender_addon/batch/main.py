"""A script: `python main.py ORDER.json`, or `blender -b --python main.py -- ORDER.json`.

The order comes from `nerfkiln batch`, and the answer goes to ORDER.answer as one JSON object.
"""

import importlib
import importlib.util
import json
import os
import shutil
import sys
import threading
import traceback
from pathlib import Path


def _mount(name: str, folder: Path) -> None:
    """Make one package importable without its neighbours, which may be built for another Python."""
    spec = importlib.util.spec_from_file_location(name, folder / "__init__.py")
    assert spec is not None
    sys.modules[name] = importlib.util.module_from_spec(spec)


def _wait_for_orphaning() -> None:
    os.read(0, 1)  # the batch never writes, so this returns when it has died
    os._exit(1)


def _answer(path: Path) -> None:
    order = json.loads(path.read_bytes())
    _mount("nerfkiln", Path(order["library"]))
    _mount("nerfkiln_addon", Path(__file__).parents[1])
    from nerfkiln.core.errors import KilnError

    try:
        answer = importlib.import_module("nerfkiln_addon.batch.worker").fulfil(order)
    except KilnError as error:
        answer = {"error": str(error)}
    except OSError as error:
        answer = {"error": f"Cannot use {error.filename}: {error.strerror}. Check the folder and the disk."}
    path.with_suffix(".answer").write_text(json.dumps(answer), encoding="utf-8")


def _remove_blenders_scratch() -> None:
    """Leaving at once skips Blender's own tidying, and a large batch would fill the temporary folder."""
    if (bpy := sys.modules.get("bpy")) and Path(bpy.app.tempdir).name.startswith("blender_"):
        shutil.rmtree(bpy.app.tempdir, ignore_errors=True)


if __name__ == "__main__":
    threading.Thread(target=_wait_for_orphaning, daemon=True).start()
    try:
        _answer(Path(sys.argv[-1]))
    except Exception:
        traceback.print_exc()
    _remove_blenders_scratch()
    sys.stdout.flush()
    os._exit(0)  # the answer, not the exit code, tells the outcome; and bpy can hang as Python shuts down
