"""Everything that is settled before the first view is rendered."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError

from .optics import OpticsCapture, Pane, find_optics, read_panes
from .options import CaptureOptions
from .rigs.plan import CapturePlan, frames_of, plan_capture
from .rigs.visibility import Visibility
from .scene import stage
from .scene.fingerprint import fingerprint
from .scene.objects import nothing_to_capture
from .scene.shapes import box_of
from .scene.subject import Subject, read_rendered_subject

_FITTED_FRAMES = 24  # of an animation, to fit the rig to. Each costs an evaluation of the whole scene
_MOST_NAMES = 5  # in one warning


@dataclass(frozen=True, eq=False)
class SceneAnalysis:
    subject: Subject
    visibility: Visibility
    plan: CapturePlan
    box: np.ndarray  # (2, 3) round all that the cameras can see, at any time
    fingerprint: str
    object_ids: dict[str, int]  # the numbers in the masks
    optics: OpticsCapture | None
    warnings: list[str]


def analyse_scene(scene: Any, layer: Any, options: CaptureOptions) -> SceneAnalysis:
    """Read the scene, place the cameras, and leave it ready to render. This changes the scene."""
    scene.render.engine = stage.engine_of(scene, options)
    with bpy.context.temp_override(scene=scene, view_layer=layer):
        depsgraph = bpy.context.evaluated_depsgraph_get()
    digest = fingerprint(scene, layer, options)
    warnings = []
    if effects := stage.switch_off_effects(scene, layer):
        warnings.append(f"Switched off for the capture: {', '.join(effects)}.")
    if lights := stage.pin_camera_lights(scene):
        warnings.append(f'The light "{lights[0]}" follows a camera. It was held still, as a NeRF needs fixed light.')

    panes: list[Pane] = []
    subject = read_rendered_subject(scene, options, lambda item, shape: panes.extend(read_panes(item, shape)))
    hull = _hull_to_frame(scene, options, subject)
    visibility = Visibility(subject, indoors=options.rig.kind == "ROOM")

    stage.reveal_rig_objects(scene, options)
    depsgraph.update()
    # What buries a camera now may have moved by that camera's frame. A room's walls are taken to stand still.
    obstacles = None if options.animate and options.rig.kind != "ROOM" else visibility
    plan = plan_capture(scene, depsgraph, options, hull, obstacles)
    if scene.render.engine != stage.CYCLES and any(s.camera.projection == "equirectangular" for s in plan.shots):
        raise KilnError("Only Cycles renders equirectangular cameras. Switch to Cycles, or use perspective cameras.")
    # The rig was fitted to a sample of the frames, but the bounds must hold in every frame that is rendered.
    rendered_frames = {shot.frame for shot in plan.shots if shot.frame is not None}
    box = box_of(np.concatenate([hull, *_hulls_at(scene, options, rendered_frames)]))

    stage.isolate_subject(scene, layer, options, subject.instanced)
    stage.add_camera(scene)
    object_ids = _number_objects(subject) if options.masks else {}
    optics, optics_warnings = find_optics(scene, layer, options, subject, panes)
    warnings += _rig_warnings(options, subject, plan) + optics_warnings
    return SceneAnalysis(subject, visibility, plan, box, digest, object_ids, optics, warnings)


def missing_texture_warnings() -> list[str]:
    files = [image for image in bpy.data.images if image.source == "FILE" and image.users and not image.packed_file]
    missing = [file.name for file in files if not Path(bpy.path.abspath(file.filepath, library=file.library)).exists()]
    advice = "Use File > External Data > Find Missing Files."
    return [f"Missing textures: {', '.join(missing[:_MOST_NAMES])}. {advice}"] if missing else []


def _hull_to_frame(scene: Any, options: CaptureOptions, subject: Subject) -> np.ndarray:
    """(n, 3) points that span the subject throughout the capture."""
    if not subject.shapes:
        raise nothing_to_capture(options)
    span = frames_of(scene, options.rig)
    frames = {span[round(index)] for index in np.linspace(0, len(span) - 1, _FITTED_FRAMES)} if options.animate else ()
    hull = np.concatenate([subject.hull, *_hulls_at(scene, options, frames)])
    if not np.isfinite(hull).all() or not np.ptp(hull, axis=0).any():
        raise nothing_to_capture(options)
    return hull


def _hulls_at(scene: Any, options: CaptureOptions, frames: Collection[int]) -> list[np.ndarray]:
    now = scene.frame_current
    hulls = []
    for frame in sorted(frames):
        scene.frame_set(frame)
        if (subject := read_rendered_subject(scene, options)).shapes:
            hulls.append(subject.hull)
    if frames:
        scene.frame_set(now)
    return hulls


def _number_objects(subject: Subject) -> dict[str, int]:
    names = sorted({shape.name for shape in subject.shapes})
    numbers = {name: number for number, name in enumerate(names, 1)}
    for item in bpy.data.objects:
        item.pass_index = numbers.get(item.name, 0)
    return numbers


def _rig_warnings(options: CaptureOptions, subject: Subject, plan: CapturePlan) -> list[str]:
    warnings = []
    if plan.moved:
        warnings.append(f"Cameras moved out of objects that they were buried in: {plan.moved}.")
    if plan.dropped:
        warnings.append(f"Cameras dropped because they are buried in objects: {plan.dropped}.")
    if options.rig.kind != "ROOM" and (floor := subject.floor_name()):
        warnings.append(f'"{floor}" dwarfs the rest, which will get few pixels. Capture only the objects that matter.')
    return warnings
