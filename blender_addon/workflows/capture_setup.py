"""The scene's capture settings as plain options, the quick sketch of their cameras, and batch recipes."""

import math
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError

from ..batch.recipes import recipe_text
from ..capture.options import CaptureOptions, Rig, parse_angles
from ..capture.rigs.sketch import rough_hull, sketch_shots, wireframes
from ..preview.viewport import redraw_viewports
from ..scene.placing import view_layer
from . import workspace
from .session import RigSketch, redraw_panels, session

_SKETCH_DELAY_SECONDS = 0.1  # so that a drag redoes the sketch ten times a second at most
# These have one name and one meaning in the settings and in the options.
_SAME = (
    *("surroundings", "views", "val_views", "test_views", "seed", "animate", "engine", "use_gpu", "samples"),
    *("denoise", "background", "depth", "normals", "albedo", "masks", "point_cloud", "true_mesh", "flatten"),
    "optics",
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
