"""What a NeRF was made from: recording that at a capture, and telling when it has changed since."""

import contextlib
import json
import os
import shutil
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import check_writable

from ...capture.options import CaptureOptions
from ...capture.scene.objects import RESULT_TAG
from ...capture.scene.stamp import Stamper, is_comparable
from ...capture.store.receipts import ReceiptStore
from ...link.steps import Steps, complete
from ...scene import nerfs, sources
from ...scene.placing import view_layer
from ...scene.sources import Source, SourceObject
from .. import capture, workspace
from ..session import SceneRef, redraw_panels, session
from . import deleting

_SETTLE_SECONDS = 0.5  # after the last edit, so that nothing is worked out during a drag
_PAUSE_SECONDS = 0.03  # between two stretches of a check
_RECHECK_SECONDS = 10.0  # Blender tells of no change to a file, and a scene's settings come mixed up with the selection
_RECHECK_REST = 20  # times as long as a check took, so that a large scene is not read all day
_CLICK_SECONDS = 0.2  # for which a click may hold Blender to note the source. A larger one is noted in stretches
_CHANGES = {
    "SOURCE": "Its source has changed since it was baked.",
    "SURROUNDINGS": "The light or the surroundings of its source have changed since it was baked.",
}


@dataclass
class _Check:
    """The last look at a scene's sources."""

    steps: Steps[None] | None = None  # while it is under way
    inputs: tuple[int, int] = (-1, 0)  # the count of edits and the scene's session_uid, at its start
    holds_until: float = 0.0  # by time.monotonic, unless there is an edit


_check = _Check()


def capture_steps(scene: SceneRef, shard: tuple[int, int] = (1, 1), is_clicked: bool = False) -> Steps[str]:
    """Capture, on its own."""
    options = capture.options_of(scene.get(), view_layer(scene.get()))
    if options.subject == "AUTO":  # Otherwise only the rig is open, which the worker chooses without holding Blender.
        options = capture.settled_options(scene.get(), use_selection=None)
    options = capture.with_shown_frames(scene.get(), options, is_clicked)
    outcome, _ = yield from capture_into(scene, workspace.dataset(scene.get()), options, shard, to_train=False)
    return outcome


def capture_into(
    scene: SceneRef,
    dataset: Path,
    options: CaptureOptions,
    shard: tuple[int, int] = (1, 1),
    to_train: bool = True,
    earlier: Path | None = None,
) -> Steps[tuple[str, Source]]:
    """The source is noted at the start, as the artist may edit it while the views are rendered."""
    taken = capture.subject_objects(scene.get(), options)
    if taken:  # before the work of noting them. With none, the capture has a better reason to refuse
        check_writable(dataset.with_name("dataset.json"))
    source = Source(tuple(map(SourceObject.animated if options.animate else SourceObject.of, taken)))
    stamper = Stamper(_CLICK_SECONDS)
    source = replace(source, stamp=(yield from stamper.stamp_steps(scene.get(), view_layer(scene.get()), taken)))
    deleting.reprieve(dataset)
    _reuse_last_views(scene.get(), source, dataset)
    outcome = yield from capture.capture_steps(
        scene, shard, folder=dataset, options=options, to_train=to_train, earlier=earlier
    )
    _, report = session.captures[scene.uid]
    source = replace(source, title=report.title, options=json.dumps(report.options))
    kept = set(report.objects)
    if kept != {obj.name for obj in source.objects}:  # The scene was too large to choose in, and the worker chose.
        objects = tuple(obj for obj in source.objects if obj.name in kept)
        found = [obj for obj, _ in sources.found_in(scene.get(), objects)]
        stamp = yield from stamper.stamp_steps(scene.get(), view_layer(scene.get()), found)  # from what it read before
        source = replace(source, objects=objects, stamp=stamp)
    record = scene.get().nerfkiln_assets
    record.dataset = nerfs.stored_form(dataset)
    sources.write(record.source, source)
    return outcome, source


def source_of(scene: Any, dataset: Path) -> Source:
    """Of one of the scene's captures. It is empty if that was made in another Blender."""
    is_recorded = dataset == workspace.recorded_capture(scene)
    return sources.read(scene.nerfkiln_assets.source) if is_recorded else Source()


def options_again(scene: Any, obj: Any) -> CaptureOptions:
    """A NeRF's subject and rig, with the scene's other settings as they are now."""
    objects = sources.objects(scene, obj)
    if not objects:
        raise KilnError(f"The source of {obj.name} is no longer in this scene. Select another subject, and press Bake.")
    if recorded := obj.nerfkiln.source.options:
        fields = json.loads(recorded)
    else:  # Version 0.1 recorded none.
        fields = capture.settled_options(scene, use_selection=False, animate=obj.nerfkiln.moves).to_json()
    return capture.recorded_options(fields, objects, scene=scene)


def _reuse_last_views(scene: Any, source: Source, dataset: Path) -> None:
    """A new dataset of an unchanged subject starts as hard links to its last one, so no view is rendered twice.

    The worker decides which still hold. Until it has, the folder lacks the files that would make it a dataset.
    """
    earlier = [(scene.nerfkiln_assets.source, workspace.recorded_capture(scene))]
    earlier += [(obj.nerfkiln.source, nerfs.describe(obj).dataset) for obj in reversed(nerfs.in_scene(scene))]
    last = next((path for record, path in earlier if path and path.is_dir() and record.stamp == source.stamp), None)
    if last is None or dataset.exists():
        return
    try:
        receipts = ReceiptStore(last)
        for path in set(receipts.written()) - {receipts.lock_file, *last.glob("transforms_*.json")}:
            target = dataset / path.relative_to(last)
            target.parent.mkdir(parents=True, exist_ok=True)
            with contextlib.suppress(FileExistsError):  # from another shard
                os.link(path, target)
    except OSError:  # This disk has no hard links.
        shutil.rmtree(dataset, ignore_errors=True)


def staleness(scene: Any, obj: Any) -> str:
    """How a NeRF's source has changed, if it has. It is the last answer: whoever asks is drawing, so a timer looks."""
    is_old = time.monotonic() > _check.holds_until
    if (is_old or _check.inputs != _inputs(scene)) and not bpy.app.timers.is_registered(check_sources):
        _check.steps = None
        bpy.app.timers.register(check_sources, first_interval=_SETTLE_SECONDS)
    return session.staleness.get(obj.session_uid, "")


def is_unwatched(obj: Any) -> bool:
    """Whether a NeRF has a source whose changes `staleness` cannot tell."""
    source = obj.nerfkiln.source
    return nerfs.is_local(obj) and bool(source.objects) and not is_comparable(source.stamp)


def check_sources() -> float | None:
    """One stretch of the check. An edit starts it again."""
    is_playing = any(window.screen.is_animation_playing for window in bpy.context.window_manager.windows)
    if is_playing or bpy.app.is_job_running("RENDER") or time.monotonic() - session.edited_at < _SETTLE_SECONDS:
        return _SETTLE_SECONDS
    if _check.steps is None or _check.inputs != _inputs(bpy.context.scene):
        _check.steps = _check_steps(SceneRef(bpy.context.scene))
    try:
        next(_check.steps)
    except StopIteration:
        _check.steps = None
        return None
    return _PAUSE_SECONDS


def check_sources_now() -> None:
    complete(_check_steps(SceneRef(bpy.context.scene)))


def _inputs(scene: Any) -> tuple[int, int]:
    return session.source_edits, scene.session_uid


def _check_steps(scene: SceneRef) -> Steps[None]:
    started = time.monotonic()
    _check.inputs = _inputs(scene.get())
    sources.follow_copy(scene.get())
    stamper = Stamper()
    stamps = {obj.session_uid: obj.nerfkiln.source.stamp for obj in nerfs.in_scene(scene.get())}
    changes: dict[str, str] = {}  # by stamp, as duplicates have one answer
    for uid, stamp in stamps.items():
        obj = nerfs.by_uid(scene.get(), uid) if stamp and stamp not in changes else None
        if obj and (objects := sources.objects(scene.get(), obj)):
            changes[stamp] = yield from stamper.change_steps(scene.get(), objects, stamp)
    session.staleness = {uid: _CHANGES.get(changes.get(stamp, ""), "") for uid, stamp in stamps.items()}
    _check.holds_until = time.monotonic() + max(_RECHECK_SECONDS, _RECHECK_REST * (time.monotonic() - started))
    redraw_panels()


def note_edits(scene: Any, depsgraph: Any) -> None:
    """Selecting, and moving a NeRF or a result, are no edits."""
    for update in depsgraph.updates:
        block = update.id.original
        is_idle = isinstance(block, bpy.types.Scene) or block.get(RESULT_TAG) is True
        if not is_idle:
            session.source_edits += 1
            session.edited_at = time.monotonic()
            return
