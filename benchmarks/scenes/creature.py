"""A hard animation: a glossy, spotted newt that somersaults past a lamp, with a fin that alpha cuts to lace."""

import math
from typing import Any

import bmesh
import bpy
import numpy as np

FRAMES = 48
# Each joint's parent, its place and the body's radius there.
_JOINTS = {
    "hips": ("", (-0.25, 0, 0.3), 0.13),
    "chest": ("hips", (0.2, 0, 0.32), 0.15),
    "neck": ("chest", (0.42, 0, 0.4), 0.08),
    "head": ("neck", (0.6, 0, 0.47), 0.14),
    "snout": ("head", (0.82, 0, 0.44), 0.06),
    "tail": ("hips", (-0.55, 0, 0.3), 0.08),
    "whip": ("tail", (-0.85, 0, 0.33), 0.05),
    "tip": ("whip", (-1.15, 0, 0.38), 0.015),
} | {
    f"{part} {leg}": (parent, place, radius)
    for leg, (root, x, y) in enumerate(
        [("chest", 0.22, 1), ("chest", 0.22, -1), ("hips", -0.27, 1), ("hips", -0.27, -1)]
    )
    for part, parent, place, radius in (
        ("knee", root, (x, 0.3 * y, 0.25), 0.05),
        ("ankle", f"knee {leg}", (x, 0.34 * y, 0.05), 0.035),
        ("toe", f"ankle {leg}", (x + 0.14, 0.38 * y, 0.03), 0.025),
    )
}
_BONES = [name for name, (parent, _, _) in _JOINTS.items() if parent]  # each is named for the joint at its end


def add_creature(scene: Any) -> None:
    """With a floor, which the camera does not see, and the lamp."""
    rig = _link(scene, "Rig", bpy.data.armatures.new("Rig"))
    bpy.context.view_layer.objects.active = rig
    bpy.ops.object.mode_set(mode="EDIT")
    for name in _BONES:
        bone, parent = rig.data.edit_bones.new(name), _JOINTS[name][0]
        bone.head, bone.tail, bone.parent = _JOINTS[parent][1], _JOINTS[name][1], rig.data.edit_bones.get(parent)
    bpy.ops.object.mode_set(mode="OBJECT")
    for part, material in ((_body(scene), _skin()), (_fin(scene), _lace())):
        part.data.materials.clear()
        part.data.materials.append(material)
        part.data.shade_smooth()
        _bind(part, rig)
    _animate(rig)

    bpy.ops.mesh.primitive_plane_add(size=12)
    floor: Any = bpy.context.object
    floor.visible_camera = False
    lamp = _link(scene, "Lamp", bpy.data.lights.new("Lamp", "POINT"))
    lamp.location, lamp.data.energy, lamp.data.color = (0.8, -1.4, 1.0), 60, (1, 0.6, 0.3)
    lamp.data.shadow_soft_size = 0.15


def _link(scene: Any, name: str, data: Any) -> Any:
    obj = bpy.data.objects.new(name, data)
    scene.collection.objects.link(obj)
    return obj


def _body(scene: Any) -> Any:
    names, body = list(_JOINTS), _link(scene, "Body", bpy.data.meshes.new("Bones"))
    edges = [(names.index(_JOINTS[name][0]), names.index(name)) for name in _BONES]
    body.data.from_pydata([place for _, place, _ in _JOINTS.values()], edges, [])
    body.modifiers.new("Skin", "SKIN")
    for vertex, (_, _, radius) in zip(body.data.skin_vertices[0].data, _JOINTS.values(), strict=True):
        vertex.radius = (1.2 * radius,) * 2
    body.modifiers.new("Smooth", "SUBSURF").levels = 3
    body.data = bpy.data.meshes.new_from_object(body.evaluated_get(bpy.context.evaluated_depsgraph_get()))
    body.modifiers.clear()
    return body


def _fin(scene: Any) -> Any:
    fin, sheet = _link(scene, "Fin", bpy.data.meshes.new("Fin")), bmesh.new()
    bmesh.ops.create_grid(sheet, x_segments=24, y_segments=3, size=1)
    for vertex in sheet.verts:
        along, up, _ = vertex.co
        vertex.co = (0.6 * along - 0.3, 0, 0.32 + 0.15 * (up + 1) * (1.2 - 0.7 * along**2))
    sheet.to_mesh(fin.data)
    sheet.free()
    return fin


def _spotted(name: str, scale: float) -> tuple[Any, Any, Any]:
    """A material, its BSDF, and a node that is 0 in its spots and 1 between them."""
    material: Any = bpy.data.materials.new(name)
    material.use_nodes = True
    nodes, links = material.node_tree.nodes, material.node_tree.links
    cells, between = nodes.new("ShaderNodeTexVoronoi"), nodes.new("ShaderNodeMath")
    stretch, places = nodes.new("ShaderNodeMapping"), nodes.new("ShaderNodeTexCoord")
    stretch.inputs["Scale"].default_value, cells.inputs["Scale"].default_value = (3, 1, 1), scale
    between.operation, between.inputs[1].default_value = "GREATER_THAN", 0.42
    links.new(places.outputs["Generated"], stretch.inputs["Vector"])
    links.new(stretch.outputs[0], cells.inputs["Vector"])
    links.new(cells.outputs["Distance"], between.inputs[0])
    return material, nodes["Principled BSDF"], between


def _skin() -> Any:
    material, bsdf, between = _spotted("Skin", 9)
    mix = material.node_tree.nodes.new("ShaderNodeMixRGB")
    mix.inputs[1].default_value, mix.inputs[2].default_value = (0.9, 0.55, 0.03, 1), (0.03, 0.12, 0.1, 1)
    material.node_tree.links.new(between.outputs[0], mix.inputs[0])
    material.node_tree.links.new(mix.outputs[0], bsdf.inputs["Base Color"])
    for name, value in {"Roughness": 0.35, "Metallic": 0.3, "Coat Weight": 1.0, "Coat Roughness": 0.05}.items():
        bsdf.inputs[name].default_value = value
    return material


def _lace() -> Any:
    material, bsdf, between = _spotted("Lace", 4)
    bsdf.inputs["Base Color"].default_value = (0.7, 0.08, 0.05, 1)
    material.node_tree.links.new(between.outputs[0], bsdf.inputs["Alpha"])
    return material


def _bind(part: Any, rig: Any) -> None:
    """A bone's weight falls steeply with the distance from it."""
    points = np.array([vertex.co for vertex in part.data.vertices])[:, None]
    heads, tails = (
        np.array([_JOINTS[name][1] for name in names]) for names in ([_JOINTS[each][0] for each in _BONES], _BONES)
    )
    along = (((points - heads) * (tails - heads)).sum(-1) / np.square(tails - heads).sum(-1)).clip(0, 1)
    weights = (np.linalg.norm(points - heads - along[..., None] * (tails - heads), axis=-1) + 0.02) ** -6
    for name, column in zip(_BONES, (weights / weights.sum(1, keepdims=True)).T, strict=True):
        group = part.vertex_groups.new(name=name)
        for index in np.flatnonzero(column > 0.005):
            group.add([int(index)], column[index], "REPLACE")
    part.parent, part.modifiers.new("Rig", "ARMATURE").object = rig, rig


def _animate(rig: Any) -> None:
    """It runs, and in the middle third leaps and turns right over."""
    for frame in range(1, FRAMES + 1):
        time = (frame - 1) / (FRAMES - 1)
        leap, stride = min(max(3 * time - 1, 0), 1), 5 * math.tau * time
        rig.location = (4 * time - 2, 0.4 * math.sin(math.tau * time), 4.4 * leap * (1 - leap))
        rig.rotation_euler = (0, math.tau * leap * leap * (3 - 2 * leap), 0.6 * math.cos(math.tau * time))
        for path in ("location", "rotation_euler"):
            rig.keyframe_insert(path, frame=frame)
        for index, name in enumerate(_BONES):
            bone, swing = rig.pose.bones[name], 0.7 if name.startswith("knee") else 0.4 * (name != "chest")
            bone.rotation_mode = "XYZ"
            bone.rotation_euler = (0.4 * swing * math.cos(stride + index), 0, swing * math.sin(stride - 1.1 * index))
            bone.keyframe_insert("rotation_euler", frame=frame)
