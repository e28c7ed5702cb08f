"""Readies the worker's copy of the scene for capture. But for `engine_of`, none of this may touch the artist's own."""

import contextlib
from collections.abc import Iterator
from typing import Any

import bpy
from mathutils import Vector

from nerfkiln.core.errors import KilnError

from ..options import CaptureOptions
from .objects import NEVER_DRAWN_TYPES, RESULT_TAG, SWAPPED_TAG, is_helper, objects_of, picked_names, rays_swapped_out
from .shapes import output_node

CYCLES = "CYCLES"
EEVEE = "BLENDER_EEVEE" if bpy.app.version >= (5, 0) else "BLENDER_EEVEE_NEXT"
WORKBENCH = "BLENDER_WORKBENCH"
ENGINE_NAMES = {CYCLES: "Cycles", EEVEE: "EEVEE", WORKBENCH: "Workbench"}

_PLAIN_COMPOSITOR_NODES = ("R_LAYERS", "COMPOSITE", "GROUP_OUTPUT", "VIEWER", "REROUTE", "FRAME")

# The studio light. Blender's default grey (0.8) comes to about 1 where it faces the sun, and to half that in shade.
_SKY_COLOUR = (0.6, 0.6, 0.6, 1)
_SUN_STRENGTH = 2.0
_SUN_WIDTH = 0.3  # radians, for soft shadows
_TOWARDS_SUN = (-0.5, -0.7, 1)  # front left, and above


def engine_of(scene: Any, options: CaptureOptions) -> str:
    engine = {"CYCLES": CYCLES, "EEVEE": EEVEE, "WORKBENCH": WORKBENCH}.get(options.engine, scene.render.engine)
    if engine not in ENGINE_NAMES:
        raise KilnError(f"The render engine {engine} cannot be captured. Choose Cycles, EEVEE or Workbench.")
    return engine


def switch_off_effects(scene: Any, layer: Any) -> list[str]:
    """Remove what differs from view to view, or is no part of the scene. Returns the names of what was on."""
    render = scene.render
    nodes = [node for tree in _compositor_trees(scene) if tree for node in tree.nodes]
    effects = {
        "depth of field": any(item.type == "CAMERA" and item.data.dof.use_dof for item in scene.objects),
        "motion blur": render.use_motion_blur,
        "the render border": render.use_border,
        "compositor effects": render.use_compositing and any(n.type not in _PLAIN_COMPOSITOR_NODES for n in nodes),
        "Freestyle lines": render.use_freestyle,
        "stereoscopy": render.use_multiview,
        "burnt-in metadata": render.use_stamp,
    }
    render.use_motion_blur = render.use_border = render.use_compositing = render.use_sequencer = False
    render.use_freestyle = render.use_multiview = render.use_stamp = render.use_single_layer = False
    render.dither_intensity = 0
    for other in scene.view_layers:
        other.use = other == layer
    if scene.animation_data:  # keyframes would bring those back, or change the exposure between views
        scene.animation_data_clear()
    return [name for name, was_on in effects.items() if was_on]


def bring_back_swapped(scene: Any) -> None:
    """A source whose NeRF stands in its place is captured, and shades its neighbours, as it did before."""
    for item in objects_of(scene):
        if SWAPPED_TAG in item:
            force(item, "hide_render", False)
            item.hide_viewport = False
        for ray in rays_swapped_out(item):
            setattr(item, ray, True)


def clear_world_fog(scene: Any, layer: Any) -> bool:
    """Let the camera see through a volume on the world, which a NeRF would learn as haze round the subject. In Cycles
    it still dims and scatters the light on its way to the subject. Returns whether there was one."""
    world = layer.world_override or scene.world
    output = output_node(world)
    if not (output and output.inputs["Volume"].is_linked):
        return False
    if scene.render.engine == CYCLES:
        divert_camera_rays(world.node_tree, output.inputs["Volume"])
    else:
        world.node_tree.links.remove(output.inputs["Volume"].links[0])
    return True


def divert_camera_rays(tree: Any, socket: Any) -> Any:
    """Keep the shader that feeds `socket` for all other rays. Returns the empty input that camera rays now take."""
    mix = tree.nodes.new("ShaderNodeMixShader")
    tree.links.new(tree.nodes.new("ShaderNodeLightPath").outputs["Is Camera Ray"], mix.inputs[0])
    tree.links.new(socket.links[0].from_socket, mix.inputs[1])
    tree.links.new(mix.outputs[0], socket)
    return mix.inputs[2]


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


def reveal_rig_objects(scene: Any, options: CaptureOptions) -> None:
    """Blender evaluates no camera or rig mesh that is hidden in the viewport, or whose collection is."""
    for item in scene.objects:
        if item.type == "CAMERA" or is_helper(item, options):
            item.hide_viewport = False
            if item.name not in scene.collection.objects:
                scene.collection.objects.link(item)


def add_camera(scene: Any) -> Any:
    """A camera of the capture's own, which no marker, constraint or keyframe can move."""
    camera = bpy.data.objects.new("NeRF Kiln camera", bpy.data.cameras.new("NeRF Kiln camera"))
    scene.collection.objects.link(camera)
    for marker in scene.timeline_markers:
        marker.camera = None
    scene.camera = camera
    return camera


@contextlib.contextmanager
def temporary_camera(scene: Any) -> Iterator[None]:
    active = scene.camera
    bindings = [(marker, marker.camera) for marker in scene.timeline_markers]
    camera = add_camera(scene)
    try:
        yield
    finally:
        bpy.data.cameras.remove(camera.data)
        scene.camera = active
        for marker, bound in bindings:
            marker.camera = bound


def isolate_subject(scene: Any, layer: Any, options: CaptureOptions, instanced: set[str]) -> None:
    """Hide all else from the camera. `instanced` names the objects of which the subject shows instances."""
    picked = picked_names(scene, layer, options)
    excluded = set(options.exclude)
    keep_surroundings = options.surroundings and scene.render.engine != WORKBENCH  # which ignores ray visibility
    in_scene = objects_of(scene)
    only_instanced: set[Any] = set(bpy.data.objects).difference(in_scene)
    for item in [*in_scene, *(item for item in only_instanced if RESULT_TAG in item or item.name_full in excluded)]:
        if is_helper(item, options) and item.type != "CAMERA":
            force(item, "hide_render", True)
        elif item.name_full in picked or item.type in NEVER_DRAWN_TYPES:
            continue
        elif item.name_full in instanced:
            _hide_but_not_its_instances(scene, layer, item, picked, keep_surroundings)
        elif keep_surroundings:
            force(item, "visible_camera", False)
        else:
            force(item, "hide_render", True)


def leave_only_shadows(scene: Any, options: CaptureOptions) -> None:
    """Hide the subject from the camera and from reflections. It must have been isolated."""
    for item in objects_of(scene):
        if item.visible_camera and item.type not in NEVER_DRAWN_TYPES and not is_helper(item, options):
            force(item, "visible_camera", False)
            force(item, "visible_glossy", False)


def replace_by_unseen_copy(scene: Any, item: Any, matrix: Any) -> None:
    """Move an object of the surroundings, whatever holds it in place, and leave its children where they are."""
    copy = item.copy()
    copy.parent = None
    copy.constraints.clear()
    copy.animation_data_clear()
    copy.matrix_world = matrix
    copy.visible_camera = False
    # Some of its collections may say which lights reach it.
    for collection in {scene.collection, *(each for each in item.users_collection if not each.library)}:
        collection.objects.link(copy)
    force(item, "hide_render", True)


def new_material(name: str) -> Any:
    """With a Principled BSDF."""
    material = bpy.data.materials.new(name)
    if bpy.app.version < (5, 0):
        material.use_nodes = True
    return material


def replace_world(scene: Any, name: str) -> Any:
    """Returns the new world's Background node."""
    scene.world = bpy.data.worlds.new(name)
    if bpy.app.version < (5, 0):
        scene.world.use_nodes = True
    return scene.world.node_tree.nodes["Background"]


def add_studio_light(scene: Any) -> None:
    """An even sky and a soft sun."""
    replace_world(scene, "NeRF Kiln studio").inputs["Color"].default_value = _SKY_COLOUR
    sun = bpy.data.objects.new("NeRF Kiln sun", bpy.data.lights.new("NeRF Kiln sun", "SUN"))
    sun.data.energy = _SUN_STRENGTH
    sun.data.angle = _SUN_WIDTH
    sun.rotation_euler = Vector(_TOWARDS_SUN).to_track_quat("Z", "Y").to_euler()
    scene.collection.objects.link(sun)


def _compositor_trees(scene: Any) -> list[Any]:
    if hasattr(scene, "compositor_effects"):
        return [effect.node_group for effect in scene.compositor_effects if effect.enable_for_render]
    return [scene.compositing_node_group if bpy.app.version >= (5, 0) else scene.use_nodes and scene.node_tree]


def force(item: Any, name: str, value: bool) -> None:
    """Set a property for good. Each render applies keyframes again, so they are overruled by a constant driver."""
    setattr(item, name, value)
    if item.animation_data:
        item.driver_remove(name)
        item.driver_add(name).driver.expression = str(int(value))


def _hide_but_not_its_instances(scene: Any, layer: Any, item: Any, picked: set[str], keep_shadow: bool) -> None:
    """Instances share their original's visibility flags, so it is taken out of the view layer instead."""
    holders = [branch for branch in _branches(layer.layer_collection) if item in set(branch.collection.objects)]
    if keep_shadow and not item.hide_render and any(not (b.exclude or b.collection.hide_render) for b in holders):
        unseen_copy = item.copy()
        unseen_copy.visible_camera = False
        scene.collection.objects.link(unseen_copy)
    for branch in holders:
        if branch == layer.layer_collection or any(o.name_full in picked for o in branch.collection.all_objects):
            branch.collection.objects.unlink(item)
        else:
            branch.exclude = True


def _branches(branch: Any) -> Iterator[Any]:
    yield branch
    for child in branch.children:
        yield from _branches(child)
