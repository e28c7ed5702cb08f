"""Everything that is settled before the first view is rendered."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.scenery import Scenery

from .animation.clock import Clock, StageListener, unstretch
from .animation.following import spread_over_time
from .animation.latecomers import go_where_most_shows, settle_animation, with_latecomers
from .animation.tracking import Tracking, every_frame, track_subject
from .choice.choose import Choice, choose
from .choice.forms import longest_side
from .choice.parts import Survey, survey_scene
from .cut_outs import count_cut_outs_as_opaque
from .materials import with_materials
from .optics import OpticsCapture, ShinyPart, find_optics, read_shiny_parts
from .options import CaptureOptions
from .place import PlaceCapture, plan_place, settle_place
from .rigs.place.site import lighting_triangles
from .rigs.plan import CapturePlan, frames_of, plan_capture
from .rigs.visibility import Visibility
from .scene import stage
from .scene.evaluated import GeometryMeasures
from .scene.fingerprint import Fingerprint, fingerprint
from .scene.objects import nothing_to_capture
from .scene.shapes import Shape, box_of
from .scene.subject import Subject, read_as_rendered, read_subject
from .scenery import SceneryReader
from .undersides import Neighbour, add_patches, read_neighbours

_MOST_NAMES = 5  # in one warning
_SPARSE_SHARE = 0.004  # of the square on its longest side, that a subject's parts cover: about 400 pixels of a view


@dataclass(frozen=True, eq=False)
class SceneAnalysis:
    choice: Choice
    options: CaptureOptions  # the choice's, with the passes that its materials need
    subject: Subject
    visibility: Visibility
    plan: CapturePlan
    box: np.ndarray  # (2, 3) round all that the cameras can see, at any time
    fingerprint: Fingerprint
    geometry: GeometryMeasures  # at the current frame, and at each of an animation
    object_ids: dict[str, int]  # the numbers in the masks
    optics: OpticsCapture | None
    underside_glow: Any | None  # the colour socket that `undersides.light_patches` sets
    clock: Clock
    tracking: Tracking | None  # of an animation
    place: PlaceCapture | None  # if it is to be trained in blocks
    scenery: Scenery | None  # of such a place
    warnings: list[str]

    @property
    def objects(self) -> list[str]:
        """The scene's objects that make up the subject, at any time."""
        sources = self.tracking.recording.sources if self.tracking else ()
        return sorted({*self.choice.objects, *(source.owner for source in sources)})


def analyse_scene(
    scene: Any,
    layer: Any,
    options: CaptureOptions,
    selection: Sequence[str] = (),
    earlier: Path | None = None,
    on_stage: StageListener = lambda doing: None,
) -> SceneAnalysis:
    """Read the scene, place the cameras, and leave it ready to render. This changes the scene.

    `earlier` is a dataset of the same place, whose cameras are to be kept.
    """
    scene.render.engine = stage.engine_of(scene, options)
    stage.bring_back_swapped(scene)
    with bpy.context.temp_override(scene=scene, view_layer=layer):
        depsgraph = bpy.context.evaluated_depsgraph_get()
    clock, latecomers = Clock(scene, on_stage), set()
    if options.animate:  # while the scene still has its keys, which may be on gravity
        options = _start_animation(scene, layer, options, selection, clock)
    warnings = []
    if effects := stage.switch_off_effects(scene, layer):
        warnings.append(f"Switched off for the capture: {', '.join(effects)}.")
    if lights := stage.pin_camera_lights(scene):
        warnings.append(f'The light "{lights[0]}" follows a camera. It was held still, as a NeRF needs fixed light.')
    if options.background == "TRANSPARENT" and stage.clear_world_fog(scene, layer):
        warnings.append("The fog on the world was left out of the views.")

    if options.animate:
        latecomers = go_where_most_shows(scene, layer, options, selection, clock, every_frame(scene, options))
    shiny: list[ShinyPart] = []
    lighting: dict[Shape, np.ndarray] = {}
    geometry, surfaces = GeometryMeasures(options), SceneryReader()
    camera = scene.camera  # reading puts another in its place

    def read(rendered: Any) -> tuple[Survey, Choice, Subject, list[Neighbour]]:
        geometry.add_frame(rendered)
        survey = survey_scene(rendered, camera, options)
        choice = with_latecomers(scene, choose(scene, layer, survey, options, selection), latecomers, selection)

        def visit(item: Any, shape: Shape) -> None:
            if choice.options.is_place:
                lighting[shape] = lighting_triangles(item)
                if options.materials:
                    surfaces.visit(item, shape)
            else:
                shiny.extend(read_shiny_parts(item, shape))

        subject = read_subject(rendered, choice.options, visit)
        if not subject.shapes:
            raise nothing_to_capture(options)
        return survey, choice, subject, read_neighbours(survey, choice, box_of(subject.hull))

    survey, choice, subject, neighbours = read_as_rendered(scene, layer, read)
    data = fingerprint(scene, layer, options)
    options = choice.options
    if options.is_place and not options.animate:
        options, place_warnings = settle_place(scene, layer, options, subject)
        warnings += place_warnings
    had_alpha = "see-through" in subject.depth_spoilers()
    count_cut_outs_as_opaque(scene, layer, choice.options, subject)
    has_cut_outs = had_alpha and "see-through" not in subject.depth_spoilers()
    tracking = None
    if options.animate:
        tracking = track_subject(scene, layer, choice.options, subject, has_cut_outs, geometry, clock)
    options = with_materials(scene, options, subject, tracking.animation if tracking else None)
    hull, box = (tracking.following.hull, tracking.box) if tracking else (subject.hull, box_of(subject.hull))
    if not np.isfinite(hull).all() or not np.ptp(hull, axis=0).any():
        raise nothing_to_capture(options)
    visibility = Visibility(subject, indoors=options.rig.kind == "ROOM")

    stage.reveal_rig_objects(scene, options)
    depsgraph.update()
    # What buries a camera now may have moved by that camera's frame. A room's walls are taken to stand still.
    obstacles = None if options.animate and options.rig.kind != "ROOM" else visibility
    place = (
        plan_place(scene, layer, depsgraph, options, survey, subject, visibility, lighting, earlier)
        if options.is_place
        else None
    )
    plan = place.plan if place else plan_capture(scene, depsgraph, options, hull, obstacles)
    if scene.render.engine != stage.CYCLES and any(s.camera.projection == "equirectangular" for s in plan.shots):
        raise KilnError("Only Cycles renders equirectangular cameras. Switch to Cycles, or use perspective cameras.")
    if tracking:
        # Bake needs no flow of what is carried, whose motion it knows, and the pass costs two more evaluations a view.
        wants_flow = tracking.animation.has_loose or not options.serves_shader_alone
        has_flow = wants_flow and scene.render.engine == stage.CYCLES and options.needs_depth
        spread_over_time(plan, frames_of(scene, options.rig), tracking.following, has_flow, tracking.has_layers)
        warnings += tracking.warnings

    stage.isolate_subject(
        scene, layer, options, subject.instanced | (tracking.recording.instanced if tracking else set())
    )
    stage.add_camera(scene)
    glow = add_patches(scene, neighbours, box, visibility) if _has_dark_undersides(scene, options, subject) else None
    object_ids = _number_objects(subject, tracking) if options.masks else {}
    optics, optics_warnings = find_optics(scene, layer, options, subject, shiny)
    warnings += (choice.warnings or _sparse_warnings(choice, box)) + _rig_warnings(plan) + optics_warnings
    is_in_blocks = options.rig.kind == "PLACE" and options.background == "TRANSPARENT" and not tracking
    return SceneAnalysis(
        choice,
        options,
        subject,
        visibility,
        plan,
        box,
        data,
        geometry,
        object_ids,
        optics,
        glow,
        clock,
        tracking,
        place if is_in_blocks else None,
        surfaces.scenery(subject) if is_in_blocks and options.materials else None,
        warnings,
    )


def missing_texture_warnings() -> list[str]:
    files = [image for image in bpy.data.images if image.source == "FILE" and image.users and not image.packed_file]
    missing = [file.name for file in files if not Path(bpy.path.abspath(file.filepath, library=file.library)).exists()]
    advice = "Use File > External Data > Find Missing Files."
    return [f"Missing textures: {', '.join(missing[:_MOST_NAMES])}. {advice}"] if missing else []


def _start_animation(
    scene: Any, layer: Any, options: CaptureOptions, selection: Sequence[str], clock: Clock
) -> CaptureOptions:
    """The subject is chosen at the current frame, as the panel shows it. All else is read in the middle of the range,
    so that finished views still hold after the artist has moved the playhead."""
    unstretch(scene)
    frames, camera = every_frame(scene, options), scene.camera
    clock.simulate(layer, frames)
    survey = read_as_rendered(scene, layer, lambda rendered: survey_scene(rendered, camera, options))
    settled = settle_animation(scene, layer, survey, options, selection)
    clock.go_to(frames[len(frames) // 2])
    return settled


def _has_dark_undersides(scene: Any, options: CaptureOptions, subject: Subject) -> bool:
    """Only Cycles shuts the light out. What moves has no one place of rest, and through glass a patch would show."""
    is_shaded = scene.render.engine == stage.CYCLES and options.surroundings
    return is_shaded and not (
        options.animate or options.rig.kind in ("ROOM", "PLACE") or "glass" in subject.depth_spoilers()
    )


def _number_objects(subject: Subject, tracking: Tracking | None) -> dict[str, int]:
    at_other_times = [source.name for source in tracking.recording.sources] if tracking else []
    names = sorted({*(shape.name for shape in subject.shapes), *at_other_times})
    numbers = {name: number for number, name in enumerate(names, 1)}
    for item in bpy.data.objects:
        item.pass_index = numbers.get(item.name_full, 0)
    return numbers


def _sparse_warnings(choice: Choice, box: np.ndarray) -> list[str]:
    covered = (np.ptp([part.box for part in choice.parts], axis=1).max(1) ** 2).sum()
    if choice.options.animate or covered > _SPARSE_SHARE * longest_side(box) ** 2:
        return []
    return ["The subject's objects lie far apart, so each gets few pixels. Select one at a time."]


def _rig_warnings(plan: CapturePlan) -> list[str]:
    warnings = []
    if plan.moved:
        warnings.append(f"Cameras moved out of objects that they were buried in: {plan.moved}.")
    if plan.dropped:
        warnings.append(f"Cameras dropped because they are buried in objects: {plan.dropped}.")
    return warnings
