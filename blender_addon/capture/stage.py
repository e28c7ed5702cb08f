"""Sets the worker's copy of the scene up for capture. Nothing here may touch the artist's own scene."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Vector

from nerfkiln.core.errors import KilnError

from .options import CaptureOptions
from .subject import Subject, box_of, is_helper, objects_of, picked_names

CYCLES, WORKBENCH = "CYCLES", "BLENDER_WORKBENCH"
EEVEE = "BLENDER_EEVEE" if bpy.app.version >= (5, 0) else "BLENDER_EEVEE_NEXT"
ENGINE_NAMES = {CYCLES: "Cycles", EEVEE: "EEVEE", WORKBENCH: "Workbench"}

_UNSEEN_TYPES = ("CAMERA", "LIGHT", "LIGHT_PROBE", "SPEAKER", "ARMATURE", "LATTICE")


def engine_of(scene: Any, options: CaptureOptions) -> str:
    engine = {"CYCLES": CYCLES, "EEVEE": EEVEE, "WORKBENCH": WORKBENCH}.get(options.engine, scene.render.engine)
    if engine.startswith("NERFKILN"):  # it shows NeRFs, and cannot make one
        return CYCLES
    if engine not in ENGINE_NAMES:
        raise KilnError(f"The render engine {engine} cannot be captured. Choose Cycles, EEVEE or Workbench.")
    return engine


def switch_off_effects(scene: Any, layer: Any) -> list[str]:
    """Remove what differs from view to view, or is no part of the scene. Returns the names of what was on."""
    render = scene.render
    nodes = [node for tree in _compositor_trees(scene) if tree for node in tree.nodes]
    plain = ("R_LAYERS", "COMPOSITE", "GROUP_OUTPUT", "VIEWER", "REROUTE", "FRAME")
    effects = {
        "depth of field": any(item.type == "CAMERA" and item.data.dof.use_dof for item in scene.objects),
        "motion blur": render.use_motion_blur,
        "the render border": render.use_border,
        "compositor effects": render.use_compositing and any(node.type not in plain for node in nodes),
        "Freestyle lines": render.use_freestyle,
        "stereoscopy": render.use_multiview,
        "burnt-in metadata": render.use_stamp,
    }
    for name in (
        "motion_blur",
        "border",
        "compositing",
        "sequencer",
        "freestyle",
        "multiview",
        "stamp",
        "single_layer",
    ):
        setattr(render, f"use_{name}", False)
    render.dither_intensity = 0
    for other in scene.view_layers:
        other.use = other == layer
    if scene.animation_data:  # keyframes would bring those back, or change the exposure between views
        scene.animation_data_clear()
    return [name for name, was_on in effects.items() if was_on]


def pin_camera_lights(scene: Any) -> list[str]:
    """Leave the lights that ride on a camera where they now are. Returns their names."""

    def rides(item: Any) -> bool:
        leaders = [item.parent, *(getattr(constraint, "target", None) for constraint in item.constraints)]
        return any(leader and leader.type == "CAMERA" for leader in leaders) or bool(item.parent and rides(item.parent))

    lights = [item for item in scene.objects if item.type == "LIGHT" and not item.hide_render and rides(item)]
    for light in lights:
        place = light.matrix_world.copy()
        light.parent = None
        light.constraints.clear()
        light.animation_data_clear()
        light.matrix_world = place
    return [light.name for light in lights]


def add_camera(scene: Any) -> Any:
    """A camera of the capture's own, which no marker, constraint or keyframe can move."""
    camera = bpy.data.objects.new("NeRF Kiln camera", bpy.data.cameras.new("NeRF Kiln camera"))
    scene.collection.objects.link(camera)
    for marker in scene.timeline_markers:
        marker.camera = None
    scene.camera = camera
    return camera


def isolate(scene: Any, layer: Any, options: CaptureOptions, subject: Subject) -> None:
    """Hide from the camera all but the subject."""
    picked = picked_names(scene, options)
    # Workbench has no rays but the camera's.
    keep = options.surroundings and scene.render.engine != WORKBENCH
    for item in objects_of(scene):
        if is_helper(item, options) and item.type != "CAMERA":
            _hold(item, "hide_render", True)
        elif item.name in picked or item.type in _UNSEEN_TYPES:
            continue
        elif item.name in subject.sources:
            _hide_source(scene, layer, item, picked, keep)
        elif keep:
            _hold(item, "visible_camera", False)
        else:
            _hold(item, "hide_render", True)


def leave_only_shadows(scene: Any, options: CaptureOptions) -> None:
    """Hide the subject from the camera and from reflections."""
    picked = picked_names(scene, options)
    for item in objects_of(scene):
        if item.name in picked and item.type not in _UNSEEN_TYPES:
            _hold(item, "visible_camera", False)
            _hold(item, "visible_glossy", False)


def add_studio_light(scene: Any) -> None:
    """An even sky and a soft sun from the front left."""
    world = scene.world = bpy.data.worlds.new("NeRF Kiln studio")
    if bpy.app.version < (5, 0):
        world.use_nodes = True
    world.node_tree.nodes["Background"].inputs["Color"].default_value = (0.6, 0.6, 0.6, 1)
    sun = bpy.data.objects.new("NeRF Kiln sun", bpy.data.lights.new("NeRF Kiln sun", "SUN"))
    sun.data.energy, sun.data.angle = 2.0, 0.3
    sun.rotation_euler = Vector((-0.5, -0.7, 1)).to_track_quat("Z", "Y").to_euler()
    scene.collection.objects.link(sun)


def backdrop(subject: Subject) -> str | None:
    """The name of a flat object that dwarfs the rest, as a floor does."""
    boxes = np.array([box_of(outline) for _, outline in subject.outlines])
    extents = boxes[:, 1] - boxes[:, 0]
    largest = int(extents.max(1).argmax())
    rest = np.delete(boxes, largest, 0).reshape(-1, 3)
    flat = extents[largest].min() < 0.05 * extents[largest].max()
    if flat and len(rest) and extents[largest].max() > 4 * np.ptp(rest, axis=0).max():
        return subject.outlines[largest][0].name
    return None


def missing_images() -> list[str]:
    files = [image for image in bpy.data.images if image.source == "FILE" and image.users and not image.packed_file]
    return [image.name for image in files if not Path(bpy.path.abspath(image.filepath, library=image.library)).exists()]


def _compositor_trees(scene: Any) -> list[Any]:
    if hasattr(scene, "compositor_effects"):
        return [effect.node_group for effect in scene.compositor_effects if effect.enable_for_render]
    return [scene.compositing_node_group if bpy.app.version >= (5, 0) else scene.use_nodes and scene.node_tree]


def _hold(item: Any, name: str, value: bool) -> None:
    """Set a property against its keyframes and drivers, which each render applies again. A driver outranks keys."""
    setattr(item, name, value)
    if item.animation_data:
        item.driver_remove(name)
        item.driver_add(name).driver.expression = str(int(value))


def _hide_source(scene: Any, layer: Any, item: Any, picked: set[str], keep: bool) -> None:
    """Take an object out of the picture, though not its instances, which share its visibility."""
    holders = [branch for branch in _branches(layer.layer_collection) if item.name in branch.collection.objects]
    if keep and not item.hide_render and any(not (b.exclude or b.collection.hide_render) for b in holders):
        stand_in = item.copy()
        stand_in.visible_camera = False
        scene.collection.objects.link(stand_in)
    for branch in holders:
        if branch == layer.layer_collection or picked & set(branch.collection.all_objects.keys()):
            branch.collection.objects.unlink(item)
        else:
            branch.exclude = True


def _branches(branch: Any) -> Iterator[Any]:
    yield branch
    for child in branch.children:
        yield from _branches(child)
