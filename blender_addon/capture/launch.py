"""Runs a capture in a background Blender, on a copy of the artist's file."""

import contextlib
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import bpy
import numpy as np

import nerfkiln
from nerfkiln.core.errors import KilnError

from ..link.home import home
from ..link.process import describe_exit, kill_tree, spawn
from ..link.steps import Status, Steps
from .device import artists_gpus
from .estimate import spell_bytes, spell_seconds
from .job import Job, Report

_PRINT_SECONDS = 10  # between lines of progress, where there is no panel to show it


def run_worker(job: Job) -> Steps[Report]:
    """The copy is made before the first yield, so later edits never reach the dataset."""
    with tempfile.TemporaryDirectory(prefix="nerfkiln-capture-", ignore_cleanup_errors=True) as name:
        scratch = Path(name)
        fields = _snapshot(job, scratch).to_json()
        fields |= {"library": str(Path(nerfkiln.__file__).parents[1]), "attached": True}
        order, events, log = scratch / "job.json", scratch / "job.events", scratch / "capture.log"
        order.write_text(json.dumps(fields), encoding="utf-8")
        events.touch()
        with _worker(order, log) as process, events.open("rb") as stream:
            yield Status("Checking the scene" if job.rehearse else "Preparing the scene")
            unread, printed = b"", time.monotonic()
            while True:
                ended = process.poll() is not None
                *lines, unread = (unread + stream.read()).split(b"\n")
                news = json.loads(lines[-1]) if lines else {}
                if "error" in news:
                    raise KilnError(news["error"])
                if "done" in news:
                    return Report(**news["done"])
                if ended:
                    raise _died(process.returncode, log)
                status = _status(Report(**news["report"])) if news else None
                if status and bpy.app.background and time.monotonic() - printed > _PRINT_SECONDS:
                    print(status.text, flush=True)
                    printed = time.monotonic()
                yield status


def _status(report: Report) -> Status:
    done = report.reused + report.rendered
    if done == report.views:
        return Status("Writing the dataset", 1.0)
    left = "" if report.seconds_left is None else f", {spell_seconds(report.seconds_left)} left"
    device = f", on {report.device}" if report.device else ""
    text = f"View {done + 1} of {report.views}{left}, about {spell_bytes(report.disk_bytes)}{device}"
    return Status(text, done / report.views)


def _snapshot(job: Job, scratch: Path) -> Job:
    original = Path(bpy.data.filepath or "untitled.blend")
    blend = scratch / "temporary copy for NeRF Kiln.blend"  # Blender shows this name in its status bar
    edited = {}
    for number, image in enumerate(bpy.data.images):
        if image.is_dirty and image.source in ("FILE", "GENERATED") and image.has_data:
            values = np.empty((image.size[1], image.size[0], image.channels), np.float32)
            image.pixels.foreach_get(values.ravel())  # type: ignore[attr-defined]
            edited[image.name] = str(scratch / f"image{number}.npy")
            np.save(edited[image.name], values)
    try:
        bpy.ops.wm.save_as_mainfile(filepath=str(blend), copy=True, relative_remap=True, compress=False)
    except RuntimeError as error:
        # With automatic packing, a missing texture is reported as an error, but the file is saved.
        if not blend.exists():
            raise KilnError(f"Cannot save a copy of the scene in {scratch.parent}. Free some space there.") from error
    # Blender finds baked physics by the name of the .blend, and remaps no path to it.
    caches = original.with_name(f"blendcache_{original.stem}")
    if bpy.data.filepath and caches.is_dir():
        shutil.copytree(caches, scratch / f"blendcache_{blend.stem}", copy_function=_link_or_copy)
    trusted = bpy.context.preferences.filepaths.use_scripts_auto_execute and not bpy.app.autoexec_fail
    return replace(job, blend=str(blend), edited_images=edited, gpus=artists_gpus(), run_scripts=trusted)


def _link_or_copy(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


@contextlib.contextmanager
def _worker(order: Path, log: Path) -> Iterator[subprocess.Popen[bytes]]:
    script = str(Path(__file__).with_name("main.py"))
    if bpy.app.binary_path:
        command = [bpy.app.binary_path, "--background", "--factory-startup", "-noaudio"]
        command += ["--threads", str(bpy.context.scene.render.threads), "--python", script, "--"]  # as a farm gave it
    else:
        command = [sys.executable, "-P", script]
    # Its scratch files go inside ours, so that they are removed even when it is killed. So does its list of
    # extensions: a Blender at factory settings would remove the wheels of the artist's, which it finds disabled.
    private = ("TMPDIR", "TEMP", "TMP", "BLENDER_USER_EXTENSIONS")
    environment = {**os.environ, **dict.fromkeys(private, str(order.parent))}
    with (
        log.open("wb") as output,
        spawn([*command, order], environment, stdin=subprocess.PIPE, stdout=output, stderr=output) as process,
    ):
        try:
            yield process
        finally:
            kill_tree(process)


def _died(status: int, log: Path) -> KilnError:
    kept = home() / "capture.log"
    with contextlib.suppress(OSError):
        kept.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(log, kept)
    return KilnError(
        f"The background Blender that renders the views {describe_exit(status)}. "
        f"Capture again to go on from the finished views. If it happens again, see {kept}."
    )
