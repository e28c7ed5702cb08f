"""One asset, from its file to a dataset. It replaces the open file, so it belongs in a Blender of its own."""

import time
from pathlib import Path
from typing import Any

import bpy

from ..capture.job import CaptureJob
from ..capture.options import CaptureOptions
from ..capture.worker import capture
from . import assets, lighting, placement


def fulfil(request: dict[str, Any]) -> dict[str, Any]:
    """What capture/main.py calls for a batch's order.

    Without an "asset", it only checks the capture settings and fills in their defaults.
    """
    options = CaptureOptions.from_json(request["capture"])
    if "asset" not in request:
        return {"capture": options.to_json(), "blender": bpy.app.version_string}
    started = time.perf_counter()
    scene = assets.load(Path(request["asset"]))
    imported = time.perf_counter()
    used, missing = assets.linked_files(Path(request["asset"]))
    if request["lighting"]["kind"] != "own":
        lighting.light(scene, request["lighting"], request["name"])
    matrix, warnings = placement.place(scene, options, request["size"])
    if request["threads"]:
        scene.render.threads_mode = "FIXED"
        scene.render.threads = request["threads"]
    job = CaptureJob(request["folder"], options, tuple(request["shard"]), warn_of_missing_textures=False)
    ticks: list[float] = []  # before the first view, and after each
    report = capture(job, lambda _: ticks.append(time.perf_counter()))
    return {
        "transform": matrix.tolist(),
        "used_files": used,
        "missing_files": missing,
        "warnings": warnings + report.warnings,
        "device": report.device,
        "seconds": {"import": imported - started, "render": ticks[-1] - ticks[0]},
    }
