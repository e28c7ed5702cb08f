"""Capture and its dry run. A background Blender does the work, on a copy of the artist's file."""

import contextlib
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.workers import EventFile

from ..capture.estimate import spell_bytes, spell_seconds
from ..capture.job import CaptureJob, CaptureReport
from ..capture.scene.objects import nothing_to_capture, picked_names
from ..capture.scene.stage import engine_of
from ..capture.snapshot import prepare_worker
from ..link.home import home
from ..link.process import describe_exit, kill_tree, spawn
from ..link.steps import Status, Steps
from ..scene.placing import view_layer
from . import workspace
from .capture_setup import options_of
from .session import SceneRef, session

_WORTH_A_WORD = 0.005  # the least unseen share of the surface that does not round to 0%
_PRINT_SECONDS = 10  # between lines of progress, where there is no panel to show it


def capture_steps(scene: SceneRef, shard: tuple[int, int] = (1, 1)) -> Steps[str]:
    job, report = yield from _run(scene, shard, dry_run=False)
    sentences = [f"Captured {report.rendered} views on {report.device}." if report.rendered else ""]
    if report.denoised:
        sentences.append("They were noisy, so they were denoised.")
    if report.reused:
        sentences.append(f"{report.reused} views were already up to date.")
    if report.outdated:
        sentences.append(f"The scene or rig had changed, so {report.outdated} views were replaced.")
    sentences.append(f"The dataset is in {job.folder}." if report.complete else "Other shards are still to come.")
    for command in report.commands.values():
        print(command)
    return " ".join(filter(None, [*sentences, *findings(report)]))


def check_steps(scene: SceneRef) -> Steps[str]:
    _, report = yield from _run(scene, (1, 1), dry_run=True)
    cost = f"{spell_seconds(report.seconds_left or 0)} on {report.device}"
    summary = f"{report.views - report.reused} views to render: about {cost}, and {spell_bytes(report.disk_bytes)}."
    return " ".join([summary, *findings(report)])


def findings(report: CaptureReport) -> list[str]:
    unseen = report.unseen or 0
    return [f"No camera sees {unseen:.0%} of the surface."] * (unseen > _WORTH_A_WORD) + report.warnings


def _run(scene: SceneRef, shard: tuple[int, int], dry_run: bool) -> Steps[tuple[CaptureJob, CaptureReport]]:
    job = _job(scene.get(), shard, dry_run)
    folder = scene.get().nerfkiln.folder
    session.captures.pop(scene.uid, None)
    with contextlib.closing(_run_worker(job)) as steps:
        status = next(steps)
        if scene.get().nerfkiln.folder != folder:  # saving the copy filled it in
            scene.get().nerfkiln.folder = folder
        yield status
        session.captures[scene.uid] = job, (yield from steps)
    return session.captures[scene.uid]


def _job(scene: Any, shard: tuple[int, int], dry_run: bool) -> CaptureJob:
    """What can be refused without starting a second Blender is refused here."""
    layer = view_layer(scene)
    options = options_of(scene, layer)
    if not picked_names(scene, options):
        raise nothing_to_capture(options)
    folder = str(workspace.dataset(scene))
    engine = engine_of(scene, options)
    job = CaptureJob(folder, options, shard, dry_run, scene=scene.name, view_layer=layer.name, engine=engine)
    if not dry_run:
        check_writable(workspace.folder(scene) / "dataset.json")
    return job


def _run_worker(job: CaptureJob) -> Steps[CaptureReport]:
    """The copy is made before the first yield, so later edits never reach the dataset."""
    with tempfile.TemporaryDirectory(prefix="nerfkiln-capture-", ignore_cleanup_errors=True) as scratch:
        launch = prepare_worker(job, Path(scratch))
        log = Path(scratch) / "capture.log"
        with (
            log.open("wb") as output,
            spawn(launch.command, launch.environment, stdin=subprocess.PIPE, stdout=output, stderr=output) as process,
        ):
            try:
                yield Status("Checking the scene" if job.dry_run else "Preparing the scene")
                return (yield from _follow(process, launch.events, log))
            finally:
                kill_tree(process)


def _follow(process: subprocess.Popen[bytes], events: EventFile, log: Path) -> Steps[CaptureReport]:
    printed = time.monotonic()
    while True:
        ended = process.poll() is not None  # asked first, so that its last events are not missed
        has_news = events.poll()
        if events.error:
            raise KilnError(events.error)
        if events.result:
            return CaptureReport(**events.result)
        if ended:
            raise _died(process.returncode, log)
        status = _status(CaptureReport(**events.progress)) if has_news else None
        if status and bpy.app.background and time.monotonic() - printed > _PRINT_SECONDS:
            print(status.text, flush=True)
            printed = time.monotonic()
        yield status


def _status(report: CaptureReport) -> Status:
    done = report.reused + report.rendered
    if done == report.views:
        return Status("Writing the dataset", 1.0)
    left = "" if report.seconds_left is None else f", {spell_seconds(report.seconds_left)} left"
    device = f", on {report.device}" if report.device else ""
    text = f"View {done + 1} of {report.views}{left}, about {spell_bytes(report.disk_bytes)}{device}"
    return Status(text, done / report.views)


def _died(status: int, log: Path) -> KilnError:
    kept = home() / "capture.log"
    with contextlib.suppress(OSError):
        kept.parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(log, kept)
    return KilnError(
        f"The background Blender that renders the views {describe_exit(status)}. "
        f"Capture again to go on from the finished views. If it happens again, see {kept}."
    )
