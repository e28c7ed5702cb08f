"""One asset, from its file to a dataset. It replaces the open file, so it belongs in a Blender of its own."""

import time
from pathlib import Path
from typing import Any

import bpy

from ..capture.job import Job, Report
from ..capture.options import CaptureOptions
from ..capture.worker import capture
from . import assets, lighting, placement


def fulfil(order: dict[str, Any]) -> dict[str, Any]:
    """Without an "asset", only check the capture settings and fill in their defaults."""
    options = CaptureOptions.from_json(order["capture"])
    if "asset" not in order:
        return {"capture": options.to_json(), "blender": bpy.app.version_string}
    started = time.perf_counter()
    scene = assets.load(Path(order["asset"]))
    imported = time.perf_counter()
    used, missing = assets.linked_files(Path(order["asset"]))
    if order["lighting"]["kind"] != "own":
        lighting.light(scene, order["lighting"], order["name"])
    matrix, warnings = placement.place(scene, options, order["size"])
    if order["threads"]:
        scene.render.threads_mode, scene.render.threads = "FIXED", order["threads"]
    marks: list[float] = []

    def clock(_: Report) -> None:
        marks.append(time.perf_counter())

    report = capture(Job(folder=order["folder"], options=options, shard=tuple(order["shard"])), clock)
    return {
        "transform": matrix.tolist(),
        "used_files": used,
        "missing_files": missing,
        "warnings": warnings + [text for text in report.warnings if not text.startswith("Missing textures")],
        "device": report.device,
        "rendered": report.rendered,
        "seconds": {"import": imported - started, "render": marks[-1] - marks[0] if marks else 0.0},
    }
