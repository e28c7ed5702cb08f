"""Animations in the panels: the choice above Bake, and how a moving NeRF plays."""

from typing import Any

import bpy
from bpy.props import BoolProperty, FloatProperty, IntProperty, IntVectorProperty

from nerfkiln.core.methods import METHODS

from ..scene import roster
from ..workflows import animations, playback, sketch
from ..workflows.stand_ins import upkeep
from .jobs import KilnOperator
from .properties import fixed, fixed_choice, fixed_switch
from .widgets import AssetPanel, form, paragraph


def _choose(settings: Any, is_animation: int) -> None:
    settings.animate = settings.takes_shown_frames = bool(is_animation)
    if not is_animation and METHODS[settings.method].needs_times:
        settings.property_unset("method")


def _frames(settings: Any) -> tuple[int, int]:
    first, last, step = settings.frames
    return (first, last) if step else animations.usual_frames(settings.id_data, sketch.latest().span)


def _end_of_range(end: int, name: str, description: str) -> Any:
    """Until the artist types one, both ends follow the subject and the scene."""

    def type_in(settings: Any, frame: int) -> None:
        other = _frames(settings)[1 - end]
        ends = (min(other, frame - 1), frame) if end else (frame, max(other, frame + 1))
        settings.frames = (*ends, settings.frames[2] or settings.id_data.frame_step)

    return fixed(IntProperty, name, description, get=lambda settings: _frames(settings)[end], set=type_in)


class BakeTimeSettings:
    """A mixin of `scene.nerfkiln`. These only show `animate` and `frames` in another way."""

    bake_span: fixed_choice(
        "Bake",
        "How much of an animated subject to bake",
        ("STILL", "Still Frame", "The subject as it is at the current frame"),
        ("ANIMATION", "Animation", "A NeRF that plays on the timeline, and a mesh that moves"),
        get=lambda settings: int(settings.animate),
        set=_choose,
    )
    first_frame: _end_of_range(0, "Start", "The first frame to bake")
    last_frame: _end_of_range(1, "End", "The last frame to bake")
    takes_shown_frames: BoolProperty(options={"HIDDEN"})  # Animation was chosen here, so those hold for a script too


def _retime(settings: Any, context: bpy.types.Context) -> None:
    playback.follow(settings.id_data)
    if playback.is_stranded(settings.id_data):
        upkeep.insist()


class PlaybackSettings:
    """A mixin of `object.nerfkiln`. scene/timing.py says what they mean."""

    frames: fixed(
        IntVectorProperty,
        "Plays",
        "The frames at which a moving NeRF starts and ends, at a speed of 1",
        size=2,
        default=(1, 250),
        update=_retime,
    )
    speed: fixed(
        FloatProperty,
        "Speed",
        "How many times faster it plays, from the same start",
        default=1,
        min=0.001,
        soft_min=0.1,
        soft_max=4,
        max=1000,
        update=_retime,
    )
    playback: fixed_choice(
        "Playback",
        "How a moving NeRF follows the timeline",
        ("HOLD", "Once", "It holds its first frame before, and its last frame after"),
        ("LOOP", "Loop", "It starts over, for ever"),
        ("PING_PONG", "Ping-Pong", "It plays forwards and backwards in turn"),
        ("KEYED", "Keyed", "It shows the moment that Time says, which you can animate"),
        update=_retime,
    )
    time: FloatProperty(
        name="Time",
        description="The moment to show: 0 is its first frame, and 1 its last",
        soft_min=0,
        soft_max=1,
        subtype="FACTOR",
        update=_retime,
    )
    closes: fixed_switch(
        "Ends as It Starts",
        "Its last frame is its first again, so a loop shows only one of the two. Training sets this",
        update=_retime,
    )
    captured: IntVectorProperty(size=2, options={"HIDDEN"})  # the frames that it learned; equal if they are not known
    has_open_range: BoolProperty(options={"HIDDEN"})  # Bake chose those, so Rebake chooses again
    follows_action: BoolProperty(options={"HIDDEN"})  # and they were the subject's own, not the scene's


class NERFKILN_OT_reset_frames(KilnOperator):
    """Bake the scene's frame range again, or the subject's own action if that range was never set"""

    bl_label = "Reset Frames"
    bl_options = {"INTERNAL", "UNDO"}  # noqa: RUF012

    def act(self, context: Any) -> None:
        context.scene.nerfkiln.property_unset("frames")


def bakes_animation(context: Any) -> bool:
    return bool(context.scene.nerfkiln.animate and not sketch.current(context).stands_still)


def draw_choice(layout: Any, context: Any) -> None:
    """Only if there is anything to choose."""
    settings = context.scene.nerfkiln
    if settings.animate or sketch.current(context).span:
        layout.row().prop(settings, "bake_span", expand=True)
    if settings.animate and not bakes_animation(context):
        paragraph(layout, "Nothing here is animated, so Bake takes a still frame.", "INFO")
    if settings.animate:
        row = layout.row(align=True)
        row.prop(settings, "first_frame")
        row.prop(settings, "last_frame")
        if settings.frames[2]:
            row.operator("nerfkiln.reset_frames", text="", icon="LOOP_BACK")


class NERFKILN_PT_playback(AssetPanel, bpy.types.Panel):
    bl_label = "Playback"
    bl_options = set()  # noqa: RUF012

    @classmethod
    def poll(cls, context: Any) -> bool:
        obj = roster.current_object(context.scene)
        return bool(obj and obj.nerfkiln.moves)

    def draw(self, context: Any) -> None:
        settings = roster.current_object(context.scene).nerfkiln
        layout = form(self)
        layout.prop(settings, "playback")
        if settings.playback == "KEYED":
            layout.use_property_decorate = True
            layout.prop(settings, "time")
            return
        layout.row(align=True).prop(settings, "frames")
        layout.prop(settings, "speed")
        if settings.playback == "LOOP":
            layout.prop(settings, "closes")
