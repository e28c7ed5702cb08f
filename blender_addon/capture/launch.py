"""Runs a capture in a background Blender, on a copy of the artist's file."""

import contextlib
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import bpy

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.workers import EventFile

from ..link.home import home
from ..link.process import describe_exit, kill_tree, spawn
from ..link.steps import Status, Steps
from .estimate import spell_bytes, spell_seconds
from .job import CaptureJob, CaptureReport
from .snapshot import prepare_worker

_PRINT_SECONDS = 10  # between lines of progress, where there is no panel to show it


def run_worker(job: CaptureJob) -> Steps[CaptureReport]:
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
