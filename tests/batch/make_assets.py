"""Writes awkward assets into a folder: `python make_assets.py FOLDER [NAME...]`. It needs the bpy module.

A name starts with what a batch should make of it: good, or a kind of fault.
"""

import math
import os
import sys
from pathlib import Path

import bpy
from mathutils import Matrix

EXPORTERS = {
    ".glb": lambda path: bpy.ops.export_scene.gltf(filepath=path),
    ".gltf": lambda path: bpy.ops.export_scene.gltf(filepath=path, export_format="GLTF_SEPARATE"),
    ".obj": lambda path: bpy.ops.wm.obj_export(filepath=path, path_mode="RELATIVE"),
    ".fbx": lambda path: bpy.ops.export_scene.fbx(filepath=path, path_mode="RELATIVE"),
    ".usd": lambda path: bpy.ops.wm.usd_export(filepath=path, export_textures=False),
    ".stl": lambda path: bpy.ops.wm.stl_export(filepath=path),
    ".ply": lambda path: bpy.ops.wm.ply_export(filepath=path),
    ".blend": lambda path: bpy.ops.wm.save_as_mainfile(filepath=path, copy=True),
}


def monkey(colour=(0.8, 0.35, 0.1), **inputs):
    bpy.ops.mesh.primitive_monkey_add()
    material = bpy.data.materials.new("paint")
    material.use_nodes = True
    for name, value in {"Base Color": (*colour, 1), **inputs}.items():
        material.node_tree.nodes["Principled BSDF"].inputs[name].default_value = value
    bpy.context.object.data.materials.append(material)
    return bpy.context.object


def baked(matrix):
    return lambda path: monkey((0.2, 0.5, 0.8)).data.transform(matrix)


def textured(path):
    """Returns the texture's file."""
    image = bpy.data.images.new(path.stem, 64, 64)
    image.generated_type, image.file_format = "COLOR_GRID", "PNG"
    image.filepath_raw = str(path.with_suffix(".png"))
    image.save()
    tree = monkey().active_material.node_tree
    node = tree.nodes.new("ShaderNodeTexImage")
    node.image = bpy.data.images.load(image.filepath_raw)
    tree.links.new(node.outputs["Color"], tree.nodes["Principled BSDF"].inputs["Base Color"])
    return path.with_suffix(".png")


def animated(path):
    item = monkey((0.3, 0.7, 0.3))
    for frame in (1, 20):
        item.location.x, item.rotation_euler.z = 5 * frame, frame / 10
        item.keyframe_insert("location", frame=frame)
        item.keyframe_insert("rotation_euler", frame=frame)


def skinned(path):
    item = monkey((0.7, 0.6, 0.2))
    bpy.ops.object.armature_add()
    item.parent = item.modifiers.new("skin", "ARMATURE").object = bpy.context.object
    item.vertex_groups.new(name="Bone").add(range(len(item.data.vertices)), 1, "REPLACE")
    item.parent.scale = (30, 30, 30)


def shadeless(path):
    """glTF's unlit material."""
    tree = monkey().active_material.node_tree
    colour = tree.nodes.new("ShaderNodeBackground")
    colour.inputs["Color"].default_value = (0.7, 0.1, 0.3, 1)
    tree.links.new(colour.outputs[0], tree.nodes["Material Output"].inputs["Surface"])


def instanced(path):
    group = bpy.data.collections.new("source")
    bpy.context.scene.collection.children.link(group)
    group.objects.link(monkey((0.6, 0.3, 0.7)))
    group.instance_offset = (0, 0, 1)
    for x in (3, 6):
        bpy.ops.object.collection_instance_add(collection="source", location=(x, 0, 0))


def scripted(path):
    """If either script runs, it leaves a file beside the asset."""
    code = f"open({str(path.with_suffix('.ran'))!r}, 'w').close()"
    text = bpy.data.texts.new("start.py")
    text.from_string(code)
    text.use_module = True
    monkey().driver_add("location", 0).driver.expression = f"{code} or 0"


def scanned(path):
    """Red vertices, and no material."""
    bpy.ops.mesh.primitive_monkey_add()
    for vertex in bpy.context.object.data.color_attributes.new("Scan", "FLOAT_COLOR", "POINT").data:
        vertex.color = (0.8, 0.02, 0.02, 1)
    bpy.context.object.data.color_attributes.active_color_index = 0


def product_shot(path):
    """In a closed room, which is left selected."""
    monkey()
    bpy.ops.object.light_add(location=(0, -3, 3))
    bpy.ops.mesh.primitive_cube_add(size=12, location=(0, 0, 5))
    bpy.context.object.name = "Room"


def invisible(path):
    monkey(Alpha=0)


ASSETS = {
    **{f"good_{suffix[1:]}{suffix}": textured for suffix in (".glb", ".gltf", ".obj", ".fbx", ".usd")},
    "good_tiny.glb": baked(Matrix.Scale(1e-4, 4)),
    "good_huge.fbx": baked(Matrix.Scale(1e4, 4)),
    "good_far_off.obj": baked(Matrix.Translation((9000, -4000, 700))),
    "good_long.glb": baked(Matrix.Diagonal((8, 0.5, 0.5, 1)) @ Matrix.Rotation(math.pi / 2, 4, "Z")),
    "good_animated.glb": animated,
    "good_skinned.glb": skinned,
    "good_shadeless.glb": shadeless,
    "good_unlit.blend": lambda path: monkey((0.9, 0.9, 0.9)),
    "good_metal é $(x).glb": lambda path: monkey((0.9, 0.7, 0.3), Metallic=1, Roughness=0.2),
    "good_instanced.blend": instanced,
    "good_scripted.blend": scripted,
    "good_scan.ply": scanned,
    "good_part.stl": lambda path: monkey(),
    "good_shot.blend": product_shot,
    "missing_textures_1.gltf": textured,
    "missing_textures_2.obj": textured,
    "missing_textures_3.fbx": textured,
    "missing_textures_4.usd": textured,
    "dark.blend": lambda path: monkey((0, 0, 0), **{"Specular IOR Level": 0}),
    "blank.blend": invisible,
    "empty.glb": lambda path: bpy.ops.object.empty_add(),
    **{f"truncated_{suffix[1:]}{suffix}": lambda path: monkey() for suffix in (".glb", ".fbx", ".usd", ".blend")},
}


def write_asset(path):
    bpy.ops.wm.read_homefile(use_empty=True)
    made = ASSETS[path.name](path)
    EXPORTERS[path.suffix](str(path))
    if path.name.startswith("missing"):
        for copy in path.parent.rglob(made.name):
            copy.unlink()
    elif path.name.startswith("truncated"):
        os.truncate(path, path.stat().st_size // 2)


if __name__ == "__main__":
    folder = Path(sys.argv[1]).absolute()
    folder.mkdir(parents=True, exist_ok=True)
    for name in sys.argv[2:] or ASSETS:
        write_asset(folder / name)
    os._exit(0)  # bpy can hang as Python shuts down
