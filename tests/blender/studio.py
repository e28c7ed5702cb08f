"""What the tests of final renders share: a camera on the blocks, and ways to read its pictures."""

import subprocess
import sys

import bpy
import numpy as np

from blender_addon.capture.scene.cameras import read_camera
from blender_addon.preview import stand_ins
from blender_addon.scene import nerfs
from nerfkiln import images
from tests.blocks import add_block

GREEN = (0, 1, 0)
FRONT = np.array([0, -0.5, 0])  # the middle of the orange block's near face
LEFT = (-0.8, 0, 0)
RIGHT = (0.8, 0, 0)

FARM = """
import os, sys, bpy
bpy.ops.wm.open_mainfile(filepath=sys.argv[1])
assert not hasattr(bpy.types.Object, "nerfkiln")
bpy.context.scene.render.filepath = sys.argv[2]
bpy.ops.render.render(animation=True)
os._exit(0)
"""


def set_up(scene, folder):
    """The camera looks along +Y from four units away."""
    scene.camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    scene.collection.objects.link(scene.camera)
    scene.camera.location = (0, -4, 0)
    scene.camera.rotation_euler = (np.pi / 2, 0, 0)
    settings = scene.render
    settings.engine = "CYCLES"
    settings.film_transparent = True
    settings.resolution_x = settings.resolution_y = 96
    settings.image_settings.file_format = "OPEN_EXR"
    settings.image_settings.color_mode = "RGBA"
    settings.filepath = str(folder / "frame")
    scene.cycles.samples = 16
    scene.cycles.use_denoising = False
    scene.eevee.taa_render_samples = 2
    scene.eevee.use_shadows = False
    scene.nerfkiln.mesh_resolution = 48
    return scene


def render(scene, operator=bpy.ops.render.render):
    operator(write_still=True)
    return images.read_linear(f"{scene.render.filepath}.exr")


def on_a_farm(blend):
    """The frames of a .blend, as a Blender without the add-on renders them."""
    subprocess.run([sys.executable, "-c", FARM, blend, blend.with_name("farm")], check=True, capture_output=True)
    return [images.read_linear(path) for path in sorted(blend.parent.glob("farm*.exr"))]


def at(scene, picture, point):
    column, row = read_camera(scene.camera, scene.render).project(np.array(point, float))[0].astype(int)
    return picture[row - 1 : row + 2, column - 1 : column + 2].mean((0, 1))


def covered(scene, picture, *places):
    """For each place of the orange block, 1 if something shows there."""
    return [round(at(scene, picture, FRONT + place)[3]) for place in places]


def is_orange(pixel):
    return pixel[3] > 0.95 and pixel[0] > 2 * pixel[1] > 3 * pixel[2]


def psnr(one, other):
    return -10 * np.log10(np.mean((one - other) ** 2) + 1e-12)


def census():
    data = bpy.data
    kinds = (data.objects, data.collections, data.meshes, data.materials, data.node_groups, data.images)
    return [sorted(set(kind.keys()) - {"Render Result"}) for kind in kinds]


def stand_in(scene, nerf, light):
    """Give the NeRF a plain block for a stand-in, which passes for up to date."""
    block = add_block(scene, (0, 0, 0), 0.6, light)
    scene.collection.objects.unlink(block)
    stand_ins.attach(nerf, [block], stand_ins.stamp(nerfs.describe(nerf).edited(0)))
    return block


def instancer(scene, nerf, kind, places, folder=None):
    """Show the NeRF only as instances, with the orange block at each place. Return the objects that instance it."""
    scene.collection.objects.unlink(nerf)
    if kind in ("collection", "library"):
        group = bpy.data.collections.new("Group")
        group.objects.link(nerf)
        if kind == "library":
            bpy.data.libraries.write(str(folder / "library.blend"), {group})
            bpy.data.batch_remove([group, nerf])
            with bpy.data.libraries.load(str(folder / "library.blend"), link=True) as (_, linked):
                linked.collections = ["Group"]
            group = linked.collections[0]
        empties = [bpy.data.objects.new("Instance", None) for _ in places]
        for empty, place in zip(empties, places, strict=True):
            empty.instance_type = "COLLECTION"
            empty.instance_collection = group
            empty.location = place
            scene.collection.objects.link(empty)
        return empties
    points = bpy.data.objects.new("Points", bpy.data.meshes.new("Points"))
    points.data.from_pydata(np.add(places, nerf.nerfkiln.centre).tolist(), [], [])
    scene.collection.objects.link(points)
    if kind == "particles":
        settings = points.modifiers.new("Particles", "PARTICLE_SYSTEM").particle_system.settings
        settings.count = len(places)
        settings.frame_start = settings.frame_end = 1
        settings.emit_from = "VERT"
        settings.use_emit_random = False
        settings.physics_type = "NO"
        settings.render_type = "OBJECT"
        settings.instance_object = nerf
        settings.particle_size = 1
        settings.use_rotations = True
        settings.rotation_mode = "GLOB_X"
        return [points]
    tree = points.modifiers.new("Nodes", "NODES").node_group = bpy.data.node_groups.new("Scatter", "GeometryNodeTree")
    for side in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Geometry", in_out=side, socket_type="NodeSocketGeometry")
    kinds = ("NodeGroupInput", "GeometryNodeObjectInfo", "GeometryNodeInstanceOnPoints", "NodeGroupOutput")
    given, info, scatter, output = map(tree.nodes.new, kinds)
    info.inputs["Object"].default_value = nerf
    info.inputs["As Instance"].default_value = kind == "nodes"  # or else "geometry"
    tree.links.new(given.outputs[0], scatter.inputs["Points"])
    tree.links.new(info.outputs["Geometry"], scatter.inputs["Instance"])
    tree.links.new(scatter.outputs[0], output.inputs[0])
    return [points]
