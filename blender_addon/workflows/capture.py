"""Capture and its dry run, in a background Blender; the options that the settings stand for; and batch recipes."""

import contextlib
import math
import shutil
import subprocess
import tempfile
import time
from collections.abc import Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError
from nerfkiln.core.exits import describe_exit
from nerfkiln.core.files import check_writable, replacing
from nerfkiln.protocol.workers import EventFile

from ..batch.recipes import recipe_text
from ..capture.animation.latecomers import settle_animation
from ..capture.choice.choose import choose
from ..capture.choice.parts import survey_scene
from ..capture.estimate import spell_bytes, spell_seconds
from ..capture.job import CaptureJob, CaptureReport
from ..capture.options import OBJECT_FIELD_OF_VIEW, CaptureOptions, Rig, parse_angles
from ..capture.scene.objects import (
    has_geometry,
    nothing_to_capture,
    objects_of,
    only_these,
    picked_names,
    rendered_objects,
)
from ..capture.scene.stage import engine_of
from ..capture.snapshot import prepare_worker
from ..link.process import home, kill_tree, spawn
from ..link.steps import Status, Steps
from ..scene.animated import span_of
from ..scene.placing import view_layer
from . import animations, workspace
from .session import SceneRef, session

_WORTH_A_WORD = 0.005  # the least unseen share of the surface that does not round to 0%
_PRINT_SECONDS = 10  # between lines of progress, where there is no panel to show it
_SURVEY_SECONDS = 0.5  # for which a click may hold Blender. A larger scene's subject is chosen by the worker

# Every other option has one name and one meaning in the settings.
_TRANSLATED = ("subject", "objects", "exclude", "rig", "test_rig", "size", "exports")


def capture_steps(
    scene: SceneRef,
    shard: tuple[int, int] = (1, 1),
    *,
    folder: Path | None = None,
    options: CaptureOptions | None = None,
    use_selection: bool | None = None,
    to_train: bool = False,
    earlier: Path | None = None,
) -> Steps[str]:
    """Into the dataset's `folder`. Given settled `options`, it reads neither the scene's settings nor the selection."""
    job, report = yield from _run(
        scene,
        _job(scene.get(), folder, options, use_selection, shard=shard, to_train=to_train, earlier=str(earlier or "")),
    )
    sentences = [f"Captured {report.rendered} views of {report.title} on {report.device}." if report.rendered else ""]
    if report.denoised and report.rendered:
        sentences.append("They were noisy, so they were denoised.")
    if report.reused:
        sentences.append(f"{report.reused} views were already up to date.")
    if report.outdated:
        sentences.append(f"The scene or rig had changed, so {report.outdated} views were replaced.")
    sentences.append(f"The dataset is in {job.folder}." if report.complete else "Other shards are still to come.")
    for command in report.commands.values():
        print(command)
    return " ".join(filter(None, [*sentences, *findings(report)]))


def check_steps(scene: SceneRef, is_clicked: bool = False) -> Steps[str]:
    options = with_shown_frames(scene.get(), options_of(scene.get(), view_layer(scene.get())), is_clicked)
    _, report = yield from _run(scene, _job(scene.get(), None, options, None, dry_run=True, to_train=False))
    cost = f"{spell_seconds(report.seconds_left or 0)} on {report.device}"
    views = f"{report.views - report.reused} views of {report.title}"
    summary = f"{views} to render: about {cost}, and {spell_bytes(report.disk_bytes)}."
    return " ".join([summary, *_unseen(report), *report.warnings])


def findings(report: CaptureReport) -> list[str]:
    """What cameras all round, or all over a room, do not see is hidden inside, and there is nothing to mend."""
    is_all_round = report.options["rig"]["kind"] in ("SPHERE", "ROOM")
    return ([] if is_all_round else _unseen(report)) + report.warnings


def _unseen(report: CaptureReport) -> list[str]:
    if report.coverage is not None:
        return [f"The views give {report.coverage:.0%} of the detail asked for, {report.detail:.3g} units a pixel."]
    unseen = report.unseen or 0
    return [f"No camera sees {unseen:.0%} of the surface."] * (unseen > _WORTH_A_WORD)


def _run(scene: SceneRef, job: CaptureJob) -> Steps[tuple[CaptureJob, CaptureReport]]:
    session.captures.pop(scene.uid, None)
    session.captures[scene.uid] = job, (yield from _run_worker(job))
    return session.captures[scene.uid]


def _job(
    scene: Any, folder: Path | None, options: CaptureOptions | None, use_selection: bool | None, **details: Any
) -> CaptureJob:
    """What can be refused without starting a second Blender is refused here."""
    layer = view_layer(scene)
    options = options or options_of(scene, layer)
    selection = selection_of(layer, use_selection) if options.subject == "AUTO" else ()
    if not picked_names(scene, layer, options):
        raise nothing_to_capture(options)
    folder = folder or workspace.dataset(scene)
    details |= {"scene": scene.name, "view_layer": layer.name, "engine": engine_of(scene, options)}
    job = CaptureJob(str(folder), options, selection=selection, **details)
    if not job.dry_run:
        check_writable(folder.with_name("dataset.json"))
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
    if report.stage:
        return Status(report.stage)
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
    return replace(
        _image_options(settings),
        subject="AUTO" if settings.subject == "AUTO" else "SCENE",
        objects=_picked(scene, layer),
        rig=_rig(settings, ""),
        test_rig=None if settings.test_rig == "SAME" else _rig(settings, "test_"),
    )


def selection_of(layer: Any, use_selection: bool | None = True) -> tuple[str, ...]:
    """With None, it counts only where there is a window: what a saved file has selected is chance."""
    counts = not bpy.app.background if use_selection is None else use_selection
    return tuple(sorted(item.name_full for item in layer.objects.selected)) if counts else ()


def settled_options(scene: Any, use_selection: bool | None, **changes: Any) -> CaptureOptions:
    """With the subject and the rig that the viewport shows. In a huge scene they may stay automatic."""
    layer = view_layer(scene)
    options = replace(options_of(scene, layer), **changes)
    selection = selection_of(layer, use_selection)
    layer.update()
    try:
        survey = survey_scene(
            layer.depsgraph, scene.camera, options, math.inf if bpy.app.background else _SURVEY_SECONDS
        )
    except TimeoutError:
        return options
    if options.animate:
        return settle_animation(scene, layer, survey, options, selection)
    return choose(scene, layer, survey, options, selection).options


def options_to_bake(scene: Any) -> CaptureOptions:
    """Animation stays chosen after a character, so a subject that stands still is baked as a still all the same."""
    options = settled_options(scene, use_selection=True)
    if options.animate and animations.is_for_nothing(scene, subject_objects(scene, options)):
        return settled_options(scene, use_selection=True, animate=False)
    return options


def with_shown_frames(scene: Any, options: CaptureOptions, is_clicked: bool) -> CaptureOptions:
    """With the panel's Start and End. A script that has only set `animate` gets the scene's range."""
    if not (animations.has_open_range(options) and (is_clicked or scene.nerfkiln.takes_shown_frames)):
        return options
    subject = subject_objects(scene, settled_options(scene, use_selection=None))
    return animations.with_usual_frames(scene, options, span_of(subject))


def subject_objects(scene: Any, options: CaptureOptions) -> list[Any]:
    """Those that have something to show. Unless the options are settled, staging is among them."""
    picked = picked_names(scene, view_layer(scene), options)
    rendered = rendered_objects(scene, view_layer(scene))
    return [item for item in objects_of(scene) if item.name_full in picked and item in rendered and has_geometry(item)]


def recorded_options(record: dict[str, Any], objects: Sequence[Any], scene: Any = None) -> CaptureOptions:
    """Those of an earlier capture's report, for what is left of its `objects`, whatever they are now called.

    With `scene`, only the subject and the rigs are the record's, and all else comes from that scene's settings.
    """
    if not objects:
        raise KilnError("The objects that it was baked from are gone. Select the new source, and press Bake.")
    options = CaptureOptions.from_json(record)
    if scene:
        kept = {name: getattr(options, name) for name in ("subject", "exclude", "rig", "test_rig", "animate")}
        options = replace(_image_options(scene.nerfkiln), **kept)
    scene = scene or objects[0].users_scene[0]
    # A room or a place takes in what is new. For any other whole scene, unchanged options keep its views valid.
    if "objects" not in record and (
        options.rig.kind in ("ROOM", "PLACE") or {*subject_objects(scene, options)} == {*objects}
    ):
        return options
    return only_these(scene, objects, options)


def _image_options(settings: Any) -> CaptureOptions:
    same = {each.name: getattr(settings, each.name) for each in fields(CaptureOptions) if each.name not in _TRANSLATED}
    return CaptureOptions(size=(settings.size[0], settings.size[1]), exports=tuple(sorted(settings.exports)), **same)


def _picked(scene: Any, layer: Any) -> tuple[str, ...] | None:
    settings = scene.nerfkiln
    if settings.subject in ("AUTO", "SCENE"):
        return None
    if settings.subject == "SELECTED":
        if not layer.objects.selected:
            raise KilnError("There is nothing to capture: no object is selected. Select one, or the whole scene.")
        return selection_of(layer)
    if settings.collection is None:
        raise KilnError("There is nothing to capture: no collection is chosen. Choose one, or the whole scene.")
    return tuple(sorted(item.name_full for item in set(settings.collection.all_objects) & set(scene.objects)))


def _rig(settings: Any, prefix: str) -> Rig:
    def value(name: str) -> Any:
        return getattr(settings, prefix + name)

    def degrees(name: str) -> Any:
        return tuple(round(math.degrees(angle), 4) for angle in value(name))

    kind = value("rig")
    file = value("rig_file")
    lens = degrees("field_of_view")
    return Rig(
        kind=kind,
        projection=value("projection"),
        elevation=degrees("elevation"),
        distance=(round(value("distance")[0], 5), round(value("distance")[1], 5)),
        field_of_view=None if kind == "AUTO" and set(lens) == {OBJECT_FIELD_OF_VIEW} else lens,
        rings=value("rings"),
        angles=parse_angles(value("angles")) if kind == "ANGLES" else (),
        mesh=value("rig_mesh").name_full if kind.startswith("MESH") and value("rig_mesh") else "",
        file=str(workspace.absolute(file)) if kind == "FILE" and file else "",
        frames=tuple(value("frames")) if value("frames")[2] else None,
    )


def save_recipe(scene: Any, path: Path, train: bool, as_it_is: bool, is_clicked: bool = False) -> None:
    options = options_of(scene, view_layer(scene))
    if as_it_is:  # Other assets have actions of their own.
        options = with_shown_frames(scene, options, is_clicked)
    text = recipe_text(options, scene.nerfkiln.seconds if train else None, as_it_is)
    with replacing(path) as scratch:
        scratch.write_text(text, encoding="utf-8")
