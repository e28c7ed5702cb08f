"""Capture and its dry run, in a background Blender; a quick sketch of their cameras; and batch recipes."""

import contextlib
import math
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import check_writable, replacing
from nerfkiln.protocol.workers import EventFile

from ..batch.recipes import recipe_text
from ..capture.estimate import spell_bytes, spell_seconds
from ..capture.job import CaptureJob, CaptureReport
from ..capture.options import CaptureOptions, Rig, parse_angles
from ..capture.rigs.sketch import rough_hull, sketch_shots, wireframes
from ..capture.scene.objects import nothing_to_capture, picked_names
from ..capture.scene.stage import engine_of
from ..capture.snapshot import prepare_worker
from ..link.process import describe_exit, home, kill_tree, spawn
from ..link.steps import Status, Steps
from ..preview.viewport import redraw_viewports
from ..scene.placing import view_layer
from . import workspace
from .session import RigSketch, SceneRef, redraw_panels, session

_WORTH_A_WORD = 0.005  # the least unseen share of the surface that does not round to 0%
_PRINT_SECONDS = 10  # between lines of progress, where there is no panel to show it

_SKETCH_DELAY_SECONDS = 0.1  # so that a drag redoes the sketch ten times a second at most
# These have one name and one meaning in the settings and in the options.
_SAME = (
    *("surroundings", "views", "val_views", "test_views", "seed", "animate", "engine", "use_gpu", "samples"),
    *("denoise", "background", "depth", "normals", "albedo", "masks", "point_cloud", "true_mesh", "flatten"),
    "optics",
)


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


def options_of(scene: Any, layer: Any) -> CaptureOptions:
    settings = scene.nerfkiln
    return CaptureOptions(
        objects=_picked(scene, layer),
        rig=_rig(settings, ""),
        test_rig=None if settings.test_rig == "SAME" else _rig(settings, "test_"),
        size=(settings.size[0], settings.size[1]),
        exports=tuple(sorted(settings.exports)),
        **{name: getattr(settings, name) for name in _SAME},
    )


def _picked(scene: Any, layer: Any) -> tuple[str, ...] | None:
    settings = scene.nerfkiln
    if settings.subject == "SCENE":
        return None
    if settings.subject == "SELECTED":
        if not layer.objects.selected:
            raise KilnError("There is nothing to capture: no object is selected. Select one, or the whole scene.")
        return tuple(sorted(layer.objects.selected.keys()))
    if settings.collection is None:
        raise KilnError("There is nothing to capture: no collection is chosen. Choose one, or the whole scene.")
    return tuple(sorted(set(settings.collection.all_objects.keys()) & set(scene.objects.keys())))


def _rig(settings: Any, prefix: str) -> Rig:
    def value(name: str) -> Any:
        return getattr(settings, prefix + name)

    def degrees(name: str) -> Any:
        return tuple(round(math.degrees(angle), 4) for angle in value(name))

    kind = value("rig")
    file = value("rig_file")
    return Rig(
        kind=kind,
        projection=value("projection"),
        elevation=degrees("elevation"),
        distance=(round(value("distance")[0], 5), round(value("distance")[1], 5)),
        field_of_view=degrees("field_of_view"),
        rings=value("rings"),
        angles=parse_angles(value("angles")) if kind == "ANGLES" else (),
        mesh=value("rig_mesh").name if kind.startswith("MESH") and value("rig_mesh") else "",
        file=str(workspace.absolute(file)) if kind == "FILE" and file else "",
        frames=tuple(value("frames")) if value("frames")[2] else None,
    )


def save_recipe(scene: Any, path: Path, train: bool, as_it_is: bool) -> None:
    text = recipe_text(options_of(scene, view_layer(scene)), scene.nerfkiln.seconds if train else None, as_it_is)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")


def rig_sketch(context: Any) -> RigSketch:
    """The latest. One that is out of date is redone by a timer, as whoever asks is drawing."""
    if session.rig_sketch.inputs != _sketch_inputs(context) and not bpy.app.timers.is_registered(redo_sketch):
        bpy.app.timers.register(redo_sketch, first_interval=_SKETCH_DELAY_SECONDS)
    return session.rig_sketch


def redo_sketch() -> None:
    context: Any = bpy.context
    inputs = _sketch_inputs(context)
    try:
        options = options_of(context.scene, context.view_layer)
        views = _sketch_views(context, options)
    except KilnError as error:
        session.rig_sketch = RigSketch(inputs, problem=str(error))
    else:
        splits = np.array([split for split, _ in views])
        frames = wireframes([camera for _, camera in views]) if views else np.empty(0)
        lines = {str(split): frames[splits == split].reshape(-1, 3) for split in set(splits)}
        session.rig_sketch = RigSketch(inputs, options, views=views, lines=lines)
    redraw_viewports()
    redraw_panels()


def _sketch_inputs(context: Any) -> object:
    try:
        options: CaptureOptions | str = options_of(context.scene, context.view_layer)
    except KilnError as error:
        options = str(error)
    uid = context.scene.session_uid
    return uid, options, session.edits, id(session.captures.get(uid))


def _sketch_views(context: Any, options: CaptureOptions) -> list[tuple[str, Camera]]:
    """The worker's own cameras while they hold, and otherwise a likeness."""
    job, report = session.captures.get(context.scene.session_uid, (None, None))
    if job and report and report.cameras and job.options == options:
        return [(split, Camera.from_json(camera)) for split, camera in report.cameras]
    depsgraph = context.evaluated_depsgraph_get()
    return [(shot.split, shot.camera) for shot in sketch_shots(depsgraph, options, rough_hull(depsgraph, options))]
