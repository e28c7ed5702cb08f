"""What a capture would take, and from where, for the panel and the viewport to show before the click.

Whoever draws only reads the last sketch. A timer makes a new one once the scene has been left alone for a moment.
"""

import json
import re
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import transform_points

from ..capture.choice.choose import Choice, choose
from ..capture.choice.parts import survey_scene
from ..capture.choice.places import walked_area
from ..capture.options import CaptureOptions
from ..capture.rigs.plan import plan_capture
from ..capture.scene.objects import objects_named
from ..capture.scene.shapes import box_of, extremes
from ..preview.viewport import redraw_viewports
from ..scene import animated, nerfs, sources
from . import animations
from .capture import options_of, selection_of, subject_objects
from .session import redraw_panels, session

_QUIET_SECONDS = 0.15  # without an edit, so that neither a drag nor playback is ever held up
_SURVEY_SECONDS = 0.15  # on Blender's main thread, once after each edit
_TOO_LARGE = "The scene is too large to preview. Capture > Check names its subject."
_UNSKETCHED_RIGS = ("ROOM", "PLACE", "ANIMATION")  # only the worker casts rays, or changes the frame
_MOST_OBJECTS = 5000  # in a file that is too large to preview, for it to be searched for animation
_FRAMES = re.compile(r', "frames": \[.*?\]')  # in a rig as JSON. Bake fills them in

_CAMERA_SIZE = 0.035  # of the rig's diagonal: a hundred cameras on a sphere do not touch
_CROWD = 150  # cameras. More are drawn smaller
_LONE_RIG_SIZE = 5.0  # scene units, for cameras that all stand in one place
_PYRAMID_DEPTH = 0.7  # of its width, for lenses whose rays make no pyramid of their own
_OUTLINE = np.array([(0, 0), (1, 0), (1, 1), (0, 1), (0.5, -0.3)])  # a frame's corners, and a peak that shows its top
_EDGES = [5, 0, 5, 1, 5, 2, 5, 3, 0, 1, 1, 2, 2, 3, 3, 0, 0, 4, 4, 1]  # pairs of those, with 5 for the camera itself


@dataclass(frozen=True)
class Sketch:
    words: str = ""  # the subject and the rig
    left_out: str = ""  # the names of the staging
    problem: str = ""
    options: CaptureOptions | None = None
    box: np.ndarray | None = None  # (2, 3) round the subject
    views: list[tuple[str, Camera]] = field(default_factory=list)  # each with its split
    lines: dict[str, np.ndarray] = field(default_factory=dict)  # (2 * n, 3) ends of the cameras' outlines, by split
    area: float = 0.0  # of a place: about how many square metres a viewer walks
    span: animated.Span | None = None  # over which the subject is animated
    may_be_loose: bool = False
    stands_still: bool = False  # Animation is chosen, but Bake will take a still frame


@dataclass
class _State:
    sketch: Sketch = field(default_factory=Sketch)
    made_from: object = None  # the inputs of that sketch
    awaited: object = None  # the inputs at the timer's last call
    edits: int = 0  # to anything in the scene, its settings and the selection included
    moves: int = 0  # those that may change where the cameras belong
    report: tuple[int, int] = (0, 0)  # the id of the last capture's or Check's, and `moves` when it was first seen


_state = _State()


def current(context: Any) -> Sketch:
    """The latest. It may be out of date for a moment."""
    if _state.made_from != _inputs(context) and not bpy.app.timers.is_registered(_redo_when_quiet):
        _state.awaited = _inputs(context)
        bpy.app.timers.register(_redo_when_quiet, first_interval=_QUIET_SECONDS)
    return _state.sketch


def latest() -> Sketch:
    """For whoever has no context."""
    return _state.sketch


def redo() -> None:
    context: Any = bpy.context
    try:
        _state.sketch = _sketch(context)
    except KilnError as error:
        _state.sketch = Sketch(problem=str(error))
    _state.made_from = _inputs(context)
    redraw_viewports()
    redraw_panels()


def register(undo: ExitStack) -> None:
    handlers: Any = bpy.app.handlers
    for listeners in (handlers.depsgraph_update_post, handlers.undo_post, handlers.redo_post, handlers.load_post):
        listeners.append(_count_edit)
        undo.callback(listeners.remove, _count_edit)
    undo.callback(_forget_timer)


def _inputs(context: Any) -> object:
    """In Edit Mode and while sculpting, the sketch stays as it was."""
    uid = context.scene.session_uid
    edits = _state.edits if context.mode == "OBJECT" else None
    return uid, context.view_layer.name, context.scene.frame_current, edits, id(session.captures.get(uid))


def _redo_when_quiet() -> float | None:
    inputs = _inputs(bpy.context)
    if inputs != _state.awaited:
        _state.awaited = inputs
        return _QUIET_SECONDS
    redo()
    return None


def _forget_timer() -> None:
    if bpy.app.timers.is_registered(_redo_when_quiet):
        bpy.app.timers.unregister(_redo_when_quiet)


@bpy.app.handlers.persistent
def _count_edit(_: Any, depsgraph: Any = None) -> None:
    _state.edits += 1
    updates = [update for update in depsgraph.updates if isinstance(update.id, bpy.types.Object)] if depsgraph else []
    _state.moves += not depsgraph or any(each.is_updated_geometry or each.is_updated_transform for each in updates)


def _sketch(context: Any) -> Sketch:
    scene = context.scene
    layer = context.view_layer
    options = options_of(scene, layer)
    depsgraph = context.evaluated_depsgraph_get()
    try:
        survey = survey_scene(depsgraph, scene.camera, options, _SURVEY_SECONDS)
    except TimeoutError:
        span = animated.span_of(subject_objects(scene, options)) if len(bpy.data.objects) < _MOST_OBJECTS else None
        return Sketch(_TOO_LARGE, options=options, span=span)
    choice = choose(scene, layer, survey, options, selection_of(layer))
    stands_still = options.animate and animations.is_for_nothing(scene, objects_named(scene, choice.objects))
    if stands_still:
        choice = choose(scene, layer, survey, replace(options, animate=False), selection_of(layer))
    hull = extremes(np.concatenate([part.outline for part in choice.parts]))
    if not np.isfinite(hull).all():
        raise KilnError("The subject has vertices that are not numbers. Capture > Check names the mesh.")
    checked = _checked_views(scene, choice.options)
    views = checked or _planned_views(depsgraph, choice.options, hull)
    drawn = views if checked or not _is_baked(scene, choice) else []  # they would only hide the result
    splits = np.array([split for split, _ in drawn])
    frames = _wireframes([camera for _, camera in drawn]) if drawn else np.empty(0)
    lines = {str(split): frames[splits == split].reshape(-1, 3) for split in set(splits)}
    # Beside a selection, the other objects are simply not meant.
    left_out = "" if choice.is_selection else choice.left_out_words
    area = walked_area(choice.parts, survey.metre) if choice.options.rig.kind == "PLACE" else 0.0
    objects = objects_named(scene, choice.objects)
    motion = animated.span_of(objects), animated.may_be_loose(objects), stands_still
    return Sketch(choice.words, left_out, "", choice.options, box_of(hull), views, lines, area, *motion)


def _is_baked(scene: Any, choice: Choice) -> bool:
    """Whether a NeRF was made from this subject with this rig."""
    rig = _FRAMES.sub("", json.dumps(choice.options.to_json()["rig"]))
    alike = [obj for obj in nerfs.in_scene(scene) if rig in _FRAMES.sub("", obj.nerfkiln.source.options)]
    return any({item.name_full for item in sources.objects(scene, obj)} >= set(choice.objects) for obj in alike)


def _checked_views(scene: Any, options: CaptureOptions) -> list[tuple[str, Camera]]:
    """The worker's own cameras, for as long as they hold."""
    _, report = session.captures.get(scene.session_uid, (None, None))
    if _state.report[0] != id(report):
        _state.report = id(report), _state.moves
    if report and _state.report[1] == _state.moves and CaptureOptions.from_json(report.options) == options:
        return [(split, Camera.from_json(camera)) for split, camera in report.cameras]
    return []


def _planned_views(depsgraph: Any, options: CaptureOptions, hull: np.ndarray) -> list[tuple[str, Camera]]:
    """A quick likeness of the rig, which changes nothing in the artist's scene."""
    if any(rig.kind in _UNSKETCHED_RIGS for rig in options.rigs):
        return []
    return [(shot.split, shot.camera) for shot in plan_capture(depsgraph.scene, depsgraph, options, hull, None).shots]


def _wireframes(cameras: list[Camera]) -> np.ndarray:
    """(cameras, 20, 3) ends of lines: a pyramid for each."""
    size = (
        _CAMERA_SIZE
        * min(_CROWD / len(cameras), 1) ** 0.5
        * (np.linalg.norm(np.ptp([camera.position for camera in cameras], axis=0)) or _LONE_RIG_SIZE)
    )
    plain_pyramid = size * np.c_[(_OUTLINE - 0.5) * (1, -1), np.full(len(_OUTLINE), -_PYRAMID_DEPTH)]
    frames = []
    for camera in cameras:
        if camera.projection == "perspective":
            tips = camera.position + size * camera.rays(_OUTLINE * (camera.width, camera.height))[1]
        else:
            tips = transform_points(camera.pose, plain_pyramid)
        frames.append(np.vstack([tips, camera.position])[_EDGES])
    return np.array(frames, np.float32)
