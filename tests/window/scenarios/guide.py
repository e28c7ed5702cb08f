"""Takes the docs' pictures of Blender. Its argument is the full path of a .blend with one Bake, such as the demo's."""

import os
from contextlib import ExitStack
from pathlib import Path

import bpy
import driver
import numpy as np
import OpenImageIO
from mathutils import Vector

IMAGES = Path(driver.__file__).parents[2] / "docs" / "images"
DIRECTION = (0.15, -1, 0.42)


def publish(picture, name):
    image = OpenImageIO.ImageBuf(np.ascontiguousarray(picture))
    image.specmod().attribute("compression", "webp:85")
    assert image.write(str(IMAGES / f"guide-{name}.webp")), image.geterror()


def square(side):
    """The middle of the viewport, once it has settled."""
    yield from driver.settle()
    picture = driver.part(driver.screenshot(), driver.region())
    row, column = (np.array(picture.shape[:2]) - side) // 2
    return picture[row : row + side, column : column + side]


def install():
    path, os.environ["PATH"] = os.environ["PATH"], os.defpath
    bpy.context.preferences.system.use_online_access = True  # or the panel asks for it; nothing is downloaded
    yield from driver.open_sidebar()
    driver.addon("workflows.backend").look_at_machine_soon(ExitStack())  # At the start, there was a backend.
    yield from driver.until(lambda: driver.session().install_offer)
    yield 1
    publish(driver.part(driver.screenshot(), driver.region("UI"))[:350], "install")
    os.environ["PATH"], bpy.context.preferences.system.use_online_access = path, False


def viewport(name):
    yield from driver.settle()
    publish(driver.part(driver.screenshot(), driver.area()), name)


def baked(nerf):
    size = max(nerf.nerfkiln.size)
    driver.look(Vector(nerf.nerfkiln.centre) + Vector((0.5 * size, 0, 0)), DIRECTION, 4.8 * size)
    driver.space().shading.type = "RENDERED"
    yield 10  # for Cycles
    yield from viewport("baked")


def subject(nerf):
    """The scene as it was before the Bake."""
    size = max(nerf.nerfkiln.size)
    driver.look(Vector(nerf.nerfkiln.centre) + Vector((0.5 * size, 0, 0)), DIRECTION, 5.5 * size)
    bpy.data.batch_remove([nerf.nerfkiln.mesh, nerf])
    driver.space().shading.type = "SOLID"
    driver.space().show_region_ui = driver.space().overlay.show_overlays = True
    yield from driver.open_sidebar()
    yield from viewport("subject")


def displays(scene, nerf):
    driver.space().shading.type, driver.space().show_region_ui = "SOLID", False
    driver.space().overlay.show_overlays = False
    for obj in scene.objects:
        obj.hide_set(obj.type == "MESH")
    driver.look(nerf.location, DIRECTION, 6.2)
    with driver.in_viewport():
        bpy.ops.nerfkiln.add_region(shape="SPHERE", role="ERASE")
    region = bpy.context.view_layer.objects.active
    region.location, region.scale = (0.25, 0.3, 0.75), (0.42,) * 3
    pictures = [(yield from square(400))]
    bpy.data.objects.remove(region)
    for nerf.nerfkiln.display in ("depth", "normals"):
        pictures.append((yield from square(400)))
    publish(np.hstack(pictures), "displays")

    nerf.nerfkiln.display, pictures = "colour", []
    with driver.in_viewport():
        bpy.ops.nerfkiln.next_held_out()
        bpy.ops.nerfkiln.next_held_out()
    for nerf.nerfkiln.compare in ("wipe", "error"):
        pictures.append((yield from square(460)))
    publish(np.hstack(pictures), "compare")
    nerf.nerfkiln.compare = "off"
    for obj in scene.objects:
        obj.hide_set(False)


def render(scene, nerf):
    """The source on the left, and its NeRF on the right."""
    with driver.in_viewport():
        bpy.ops.mesh.primitive_plane_add(size=60)
    floor = bpy.data.materials.new("Floor")
    floor.use_nodes = True
    inputs = floor.node_tree.nodes["Principled BSDF"].inputs
    inputs["Base Color"].default_value, inputs["Metallic"].default_value = (0.3, 0.3, 0.32, 1), 0.55
    inputs["Roughness"].default_value = 0.08
    bpy.context.view_layer.objects.active.data.materials.append(floor)
    back = Vector((0, -7.2, 2.7))
    scene.camera.location = back + Vector((nerf.location.x / 2, 0, 0.25))
    scene.camera.rotation_euler = back.to_track_quat("Z", "Y").to_euler()
    scene.render.resolution_x, scene.render.resolution_y, scene.cycles.samples = 900, 460, 24
    bpy.context.preferences.view.render_display_type = "NONE"
    nerf.hide_render = False
    bpy.ops.nerfkiln.render()
    bpy.data.images["Render Result"].save_render(str(driver.OUTPUT / "render.png"))
    publish(driver.load("render")[..., :3].astype(np.uint8), "render")


def scenario():
    yield from install()
    bpy.ops.wm.open_mainfile(filepath=driver.ARGUMENTS[0], load_ui=False)
    yield 1
    scene = bpy.context.scene
    bpy.data.batch_remove([obj for obj in scene.objects if obj.type == "CAMERA"])
    scene.camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    scene.collection.objects.link(scene.camera)
    scene.cycles.use_denoising, scene.cycles.preview_samples, scene.render.film_transparent = False, 8, False
    overlay = driver.space().overlay
    overlay.show_floor = overlay.show_axis_x = overlay.show_axis_y = overlay.show_cursor = overlay.show_extras = False
    nerf = driver.nerf()
    yield from baked(nerf)
    yield from displays(scene, nerf)
    render(scene, nerf)
    yield from subject(nerf)


driver.play(scenario())
