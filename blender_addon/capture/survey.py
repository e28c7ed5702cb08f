"""Everything that is settled before the first view is rendered."""

from dataclasses import dataclass
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.optics import Optics

from . import listed, stage
from .fingerprint import fingerprint
from .optics import find_optics
from .options import CaptureOptions
from .plan import Plan, make_plan, nothing_to_capture
from .renderer import can_denoise
from .sight import Sight
from .subject import Subject, box_of, is_helper, read_as_rendered, read_subject

_FITTED_FRAMES = 24


@dataclass(frozen=True, eq=False)
class Survey:
    subject: Subject
    sight: Sight
    plan: Plan
    box: np.ndarray  # (2, 3) round all that the cameras can see, at any time
    fingerprint: str
    object_ids: dict[str, int]
    warnings: list[str]
    optics: Optics | None


def survey(scene: Any, layer: Any, options: CaptureOptions) -> Survey:
    """Look the scene over, place the cameras, and leave it ready to render. This changes the scene."""
    scene.render.engine = stage.engine_of(scene, options)
    warnings = []
    with bpy.context.temp_override(scene=scene, view_layer=layer):
        depsgraph = bpy.context.evaluated_depsgraph_get()
    digest = fingerprint(scene, layer, options)
    if effects := stage.switch_off_effects(scene, layer):
        warnings.append(f"Switched off for the capture: {', '.join(effects)}.")
    if lights := stage.pin_camera_lights(scene):
        warnings.append(f'The light "{lights[0]}" follows a camera. It was held still, as a NeRF needs fixed light.')
    subject, hull = _read(scene, options)
    sight = Sight(subject, indoors=options.rig.kind == "ROOM")
    for item in scene.objects:  # Blender evaluates no camera or rig mesh that is hidden in the viewport
        if item.type == "CAMERA" or is_helper(item, options):
            item.hide_viewport = False
            if item.name not in scene.collection.objects:
                scene.collection.objects.link(item)
    depsgraph.update()
    plan = make_plan(scene, depsgraph, options, hull, None if options.animate and options.rig.kind != "ROOM" else sight)
    if scene.render.engine != stage.CYCLES and any(s.camera.projection == "equirectangular" for s in plan.shots):
        raise KilnError("Only Cycles renders equirectangular cameras. Switch to Cycles, or use perspective cameras.")
    if options.animate:  # the rig was fitted to a sample of the frames, but the bounds must hold in all of them
        hull = np.concatenate([hull, *_hulls(scene, options, {shot.frame for shot in plan.shots} - {None})])
    stage.isolate(scene, layer, options, subject)
    stage.add_camera(scene)
    object_ids = _number_objects(subject) if options.masks else {}
    warnings += _doubts(scene, options, subject, plan)
    optics, doubts = find_optics(scene, layer, options, subject)
    return Survey(subject, sight, plan, box_of(hull), digest, object_ids, warnings + doubts, optics)


def _read(scene: Any, options: CaptureOptions) -> tuple[Subject, np.ndarray]:
    """The subject now, and points that span it throughout the capture."""
    subject = _rendered_subject(scene, options)
    span = listed.frames_of(scene, options.rig)
    frames = {span[round(index)] for index in np.linspace(0, len(span) - 1, _FITTED_FRAMES)} if options.animate else ()
    if not subject.shapes:
        raise nothing_to_capture(options)
    hull = np.concatenate([subject.hull, *_hulls(scene, options, frames)])
    if not np.isfinite(hull).all() or not np.ptp(hull, axis=0).any():
        raise nothing_to_capture(options)
    return subject, hull


def _rendered_subject(scene: Any, options: CaptureOptions) -> Subject:
    """Blender renders nothing without a camera, so lend it one."""
    active, markers = scene.camera, [(marker, marker.camera) for marker in scene.timeline_markers]
    camera = stage.add_camera(scene)
    try:
        return read_as_rendered(scene, lambda depsgraph: read_subject(depsgraph, options))
    finally:
        bpy.data.cameras.remove(camera.data)
        scene.camera = active
        for marker, bound in markers:
            marker.camera = bound


def _hulls(scene: Any, options: CaptureOptions, frames: Any) -> list[np.ndarray]:
    now, hulls = scene.frame_current, []
    for frame in sorted(frames):
        scene.frame_set(frame)
        if (subject := _rendered_subject(scene, options)).shapes:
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


def _doubts(scene: Any, options: CaptureOptions, subject: Subject, plan: Plan) -> list[str]:
    doubts = []
    if plan.moved:
        doubts.append(f"Cameras moved out of objects that they were buried in: {plan.moved}.")
    if plan.dropped:
        doubts.append(f"Cameras dropped because they are buried in objects: {plan.dropped}.")
    if options.rig.kind != "ROOM" and (floor := stage.backdrop(subject)):
        doubts.append(f'"{floor}" dwarfs the rest, which will get few pixels. Capture only the objects that matter.')
    if missing := stage.missing_images():
        doubts.append(f"Missing textures: {', '.join(missing[:5])}. Use File > External Data > Find Missing Files.")
    if options.denoise == "ON" and scene.render.engine == stage.CYCLES and not can_denoise():
        doubts.append("This build of Blender has no denoiser, so the views were not denoised.")
    return doubts
