"""Kills a capture at random moments, and checks that capturing again gives the dataset of an undisturbed run.

    .venv/bin/python -m benchmarks.capture_kills [--kills 30]

Every third rerun is killed too. The scene is tiny, so that much of the time goes to writing files.
"""

import argparse
import os
import random
import sys
import tempfile
import time
import traceback
from pathlib import Path
from typing import Any

import bpy
import psutil

from blender_addon.link.steps import complete
from blender_addon.workflows.capture import capture_steps
from blender_addon.workflows.session import SceneRef
from nerfkiln.core.errors import KilnError


def contents(folder: Path) -> dict[Path, bytes]:
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def capture(scene: Any, kill_after: float | None = None) -> tuple[float, bool]:
    """The seconds from the worker's first word to its end, and whether it was killed."""
    steps = capture_steps(SceneRef(scene))
    next(steps)
    while next(steps) is None:
        time.sleep(0.001)
    started = time.perf_counter()
    if kill_after is not None:
        time.sleep(kill_after)
        for worker in psutil.Process().children():
            worker.kill()
    try:
        complete(steps)
    except KilnError:
        if kill_after is None:
            raise
        return time.perf_counter() - started, True
    return time.perf_counter() - started, False


def measure(kills: int, work: Path) -> int:
    bpy.ops.preferences.addon_enable(module="blender_addon")
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.ops.mesh.primitive_monkey_add()
    scene: Any = bpy.context.scene
    settings, scene.render.engine = scene.nerfkiln, "CYCLES"
    settings.views, settings.test_views, settings.size, settings.samples = 12, 2, (24, 24), 1
    settings.point_cloud, settings.true_mesh, settings.exports = True, True, {"COLMAP", "NERFSTUDIO"}
    settings.folder = str(work / "whole")
    seconds, _ = capture(scene)
    whole, moments, struck, runs, wrong = contents(work / "whole"), random.Random(0), 0, 0, 0
    while struck < kills:
        runs += 1
        settings.folder = str(work / str(runs))
        struck += capture(scene, moments.uniform(0, seconds))[1]
        if runs % 3 == 0 and struck < kills:
            struck += capture(scene, moments.uniform(0, seconds / 4))[1]
        bpy.ops.nerfkiln.capture()
        if differences := contents(Path(settings.folder)).items() ^ whole.items():
            wrong += 1
            print("Differs:", *sorted({path for path, _ in differences}))
    print(f"{struck} kills in {runs} captures: {runs - wrong} ended with the same files, byte for byte")
    return int(wrong > 0)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--kills", type=int, default=30)
    status = 1
    try:
        with tempfile.TemporaryDirectory() as scratch:
            os.environ["NERFKILN_HOME"] = scratch
            status = measure(parser.parse_args().kills, Path(scratch))
    except Exception:
        traceback.print_exc()
    sys.stdout.flush()
    os._exit(status)  # bpy 4.5 can hang while the interpreter shuts down
