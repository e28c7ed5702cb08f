"""Baking an animation: which frames to take, and what its NeRF object learns of them."""

import math
from dataclasses import replace
from typing import Any

import bpy

from nerfkiln.protocol.messages import ModelFacts

from ..capture.animation.clock import unstretched_range
from ..capture.options import CaptureOptions
from ..scene.animated import Span
from .session import session

METHOD = "dynamic"

_NEW_SCENE = (1, 250)  # Blender's frame range, which says nothing of what the artist wants


def usual_frames(scene: Any, span: Span | None) -> tuple[int, int]:
    """The scene's range, or the subject's own `span` if that is shorter and nobody has set the scene's."""
    frames, is_set = unstretched_range(scene), (scene.frame_start, scene.frame_end) != _NEW_SCENE
    if span is None or is_set or not math.isfinite(span[1] - span[0]):
        return frames
    first, last = round(span[0]), round(span[1])
    return (first, last) if 0 < last - first < frames[1] - frames[0] else frames


def has_open_range(options: CaptureOptions) -> bool:
    """Whether it is an animation whose frames are ours to choose. An animated camera brings its own."""
    return options.animate and options.rig.frames is None and options.rig.kind != "ANIMATION"


def as_baked(scene: Any, options: CaptureOptions, span: Span | None) -> CaptureOptions:
    """An animation gets its frames, and the views that it needs. A still frame stays as it is."""
    if has_open_range(options):
        options = replace(options, rig=replace(options.rig, frames=(*usual_frames(scene, span), scene.frame_step)))
    return options.as_animation() if options.animate else options


def play_as_captured(obj: Any, facts: ModelFacts) -> None:
    """For a new NeRF object."""
    learn(obj, facts)
    if facts.frames:
        obj.nerfkiln.frames = facts.frames


def learn(obj: Any, facts: ModelFacts) -> None:
    """A NeRF object has a new model. If that is of other frames than its last, it keeps its offset and its pace."""
    settings = obj.nerfkiln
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
    """It changes when the artist edits the scene or goes to another frame."""
    return scene.session_uid, scene.frame_current, session.source_edits


def start_playback() -> None:
    """Unless the artist is in the middle of something."""
    context: Any = bpy.context
    windows = context.window_manager.windows
    is_busy = context.mode != "OBJECT" or bpy.app.is_job_running("RENDER")
    if not (bpy.app.background or is_busy or any(window.screen.is_animation_playing for window in windows)):
        with context.temp_override(window=windows[0], screen=windows[0].screen):
            bpy.ops.screen.animation_play()
