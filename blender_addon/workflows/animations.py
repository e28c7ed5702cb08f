"""Baking an animation: which frames to take, and what its NeRF object learns of them."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import bpy

from nerfkiln.core.methods import METHODS, usual_method
from nerfkiln.protocol.messages import ModelFacts

from ..capture.animation.clock import unstretched_range
from ..capture.options import CaptureOptions
from ..capture.scene.objects import RESULT_TAG, objects_of
from ..scene.animated import Span, span_of

METHOD = usual_method(moves=True)

_NEW_SCENE = (1, 250)  # Blender's frame range, which says nothing of what the artist wants


def usual_frames(scene: Any, span: Span | None) -> tuple[int, int]:
    """The scene's range, or the subject's own `span` if that is shorter and nobody has set the scene's."""
    frames, is_set = unstretched_range(scene), (scene.frame_start, scene.frame_end) != _NEW_SCENE
    own = _whole_frames(span)
    return own if own and not is_set and own[1] - own[0] < frames[1] - frames[0] else frames


def _whole_frames(span: Span | None) -> tuple[int, int] | None:
    if span is None or not math.isfinite(span[1] - span[0]):
        return None
    first, last = round(span[0]), round(span[1])
    return (first, last) if first < last else None


def is_for_nothing(scene: Any, subject: Sequence[Any]) -> bool:
    """Whether an animation would show one moment over and over. Choosing a method for moving scenes insists on it."""
    if METHODS[scene.nerfkiln.method].needs_times:
        return False
    lights = [obj for obj in objects_of(scene) if obj.type == "LIGHT"]
    return span_of([*subject, *lights, *filter(None, [scene.world])]) is None


def has_open_range(options: CaptureOptions) -> bool:
    """Whether it is an animation whose frames are ours to choose. An animated camera brings its own."""
    return options.animate and options.rig.frames is None and options.rig.kind != "ANIMATION"


def follows_action(scene: Any, options: CaptureOptions, span: Span | None) -> bool:
    """Whether the frames that are chosen for it are the subject's own."""
    return has_open_range(options) and usual_frames(scene, span) == _whole_frames(span)


def with_usual_frames(scene: Any, options: CaptureOptions, span: Span | None) -> CaptureOptions:
    return _with_frames(options, (*usual_frames(scene, span), scene.frame_step)) if has_open_range(options) else options


def _with_frames(options: CaptureOptions, frames: tuple[int, int, int] | None) -> CaptureOptions:
    return replace(options, rig=replace(options.rig, frames=frames))


def as_baked(scene: Any, options: CaptureOptions, span: Span | None) -> CaptureOptions:
    """An animation gets its frames, and the views that it needs. A still frame stays as it is."""
    return with_usual_frames(scene, options, span).as_animation() if options.animate else options


def as_rebaked(scene: Any, obj: Any, options: CaptureOptions, span: Span | None) -> CaptureOptions:
    """The NeRF object's recorded `options`, with the frames to learn now. A cycle never takes on the shot's length."""
    settings = obj.nerfkiln
    if not options.animate or options.rig.kind == "ANIMATION":
        return options
    first, last, step = options.rig.frames or (*unstretched_range(scene), scene.frame_step)
    if settings.follows_action:
        first, last = _whole_frames(span) or (first, last)
    elif settings.has_open_range and settings.playback == "HOLD":
        return _with_frames(options, None)
    elif settings.captured[0] != settings.captured[1]:
        first, last = settings.captured
    elif settings.moves:  # Version 0.1 noted its range only as Plays, which may have been shifted since.
        start, end = sorted(settings.frames)
        first, last = (first, last) if end - start in (0, last - first) else (start, end)
    return _with_frames(options, (first, last, step))


def play_as_captured(obj: Any, facts: ModelFacts) -> None:
    """For a new NeRF object."""
    learn(obj, facts)
    if facts.frames:
        obj.nerfkiln.frames = facts.frames


def learn(obj: Any, facts: ModelFacts) -> None:
    """A NeRF object has a new model. If that is of other frames than its last, it keeps its offset and its pace."""
    settings = obj.nerfkiln
    if facts.frames and not settings.moves:
        settings["frames"] = settings.captured = facts.frames
    settings.moves = facts.moves
    settings["closes"] = facts.closes  # Set like this, no stand-in is retimed before it is remade.
    if facts.frames is None:
        return
    (first, last), (start, end) = settings.captured, settings.frames
    if first != last:
        moved = start + facts.frames[0] - first
        settings["frames"] = moved, moved + round((end - start) * (facts.frames[1] - facts.frames[0]) / (last - first))
    settings.captured = facts.frames


def activity(scene: Any) -> object:
    """It changes when the artist uses a tool, moves an object or goes to another frame, and not by Bake's own work."""
    tools = [tool.as_pointer() for tool in bpy.context.window_manager.operators]
    places = {obj.session_uid: obj.matrix_basis.copy() for obj in scene.objects if RESULT_TAG not in obj}
    return scene.session_uid, scene.frame_current, tools, places


def start_playback() -> None:
    """Unless the artist is in the middle of something."""
    context: Any = bpy.context
    windows = context.window_manager.windows
    is_busy = context.mode != "OBJECT" or bpy.app.is_job_running("RENDER")
    if not (bpy.app.background or is_busy or any(window.screen.is_animation_playing for window in windows)):
        with context.temp_override(window=windows[0], screen=windows[0].screen):
            bpy.ops.screen.animation_play()
