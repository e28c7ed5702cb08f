"""The rig in the viewport. It is drawn, and never added to the scene."""

from dataclasses import dataclass, field
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError

from ..capture.options import CaptureOptions
from ..capture.sketch import rough_hull, sketch_shots, wireframes
from .capture_operators import reports
from .capture_settings import options_of
from .layout import KilnPanel

_COLOURS = {"train": (1.0, 0.62, 0.15, 0.9), "val": (0.45, 0.9, 0.4, 0.9), "test": (0.25, 0.7, 1.0, 0.9)}
_DELAY_SECONDS = 0.1


@dataclass
class Sketch:
    views: list[tuple[str, Camera]] = field(default_factory=list)  # by split
    problem: str = ""
    lines: dict[str, np.ndarray] = field(default_factory=dict)
    source: Any = None  # what it was made from


_sketch = Sketch()
_edits = 0  # of objects, since Blender started
_handlers: list[Any] = []


def current(context: Any) -> Sketch:
    """The latest sketch. One that is out of date is redone a moment later, as drawing must stay quick."""
    if _sketch.source != _source(context) and not bpy.app.timers.is_registered(refresh):
        bpy.app.timers.register(refresh, first_interval=_DELAY_SECONDS)
    return _sketch


def refresh() -> None:
    global _sketch
    context: Any = bpy.context
    _sketch = Sketch(source=_source(context))
    try:
        _sketch.views = _views(context, options_of(context.scene, context.view_layer))
    except KilnError as error:
        _sketch.problem = str(error)
    if _sketch.views:
        splits, cameras = zip(*_sketch.views, strict=True)
        frames = wireframes(cameras)
        _sketch.lines = {split: frames[np.array(splits) == split].reshape(-1, 3) for split in set(splits)}
    for window in context.window_manager.windows:
        for area in window.screen.areas:
            if area.type == "VIEW_3D":
                area.tag_redraw()


def _source(context: Any) -> Any:
    try:
        options: CaptureOptions | str = options_of(context.scene, context.view_layer)
    except KilnError as error:
        options = str(error)
    return context.scene.session_uid, options, _edits, id(reports.get(context.scene.session_uid))


def _views(context: Any, options: CaptureOptions) -> list[tuple[str, Camera]]:
    """The worker's own cameras while they hold, and otherwise a likeness."""
    job, report = reports.get(context.scene.session_uid, (None, None))
    if job and report and report.cameras and job.options == options:
        return [(split, Camera.from_json(camera)) for split, camera in report.cameras]
    depsgraph = context.evaluated_depsgraph_get()
    return [(shot.split, shot.camera) for shot in sketch_shots(depsgraph, options, rough_hull(depsgraph, options))]


def _draw() -> None:
    import gpu
    from gpu_extras.batch import batch_for_shader

    context: Any = bpy.context
    space = context.space_data
    tab = next(region for region in context.area.regions if region.type == "UI").active_panel_category
    shown = space.overlay.show_overlays and space.show_region_ui and tab == KilnPanel.bl_category
    if not (shown and context.scene.nerfkiln.show_rig) or context.region_data.view_perspective == "CAMERA":
        return
    shader: Any = gpu.shader.from_builtin("POLYLINE_UNIFORM_COLOR")
    shader.bind()
    shader.uniform_float("viewportSize", (context.region.width, context.region.height))
    shader.uniform_float("lineWidth", 1.2 * context.preferences.system.ui_scale)
    gpu.state.blend_set("ALPHA")
    gpu.state.depth_test_set("LESS_EQUAL")
    for split, lines in current(context).lines.items():
        shader.uniform_float("color", _COLOURS[split])
        batch_for_shader(shader, "LINES", {"pos": lines}).draw(shader)  # type: ignore[dict-item]
    gpu.state.depth_test_set("NONE")
    gpu.state.blend_set("NONE")


@bpy.app.handlers.persistent
def _after_edit(scene: Any, depsgraph: Any) -> None:
    global _edits
    for update in depsgraph.updates:
        moved = isinstance(update.id, bpy.types.Object) and (update.is_updated_geometry or update.is_updated_transform)
        if moved or isinstance(update.id, bpy.types.Collection):
            _edits += 1
            if scene.session_uid in reports:
                reports[scene.session_uid][1].cameras.clear()
            return


classes = ()


def register() -> None:
    bpy.app.handlers.depsgraph_update_post.append(_after_edit)
    _handlers.append(bpy.types.SpaceView3D.draw_handler_add(_draw, (), "WINDOW", "POST_VIEW"))


def unregister() -> None:
    bpy.types.SpaceView3D.draw_handler_remove(_handlers.pop(), "WINDOW")
    bpy.app.handlers.depsgraph_update_post.remove(_after_edit)
    if bpy.app.timers.is_registered(refresh):
        bpy.app.timers.unregister(refresh)
