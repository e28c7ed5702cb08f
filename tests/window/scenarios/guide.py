"""Takes the pictures of docs/guide.md, in the demo's .blend. Its argument is that file's full path."""

import os
from pathlib import Path

import bpy
import driver
import numpy as np
import OpenImageIO
from mathutils import Vector

IMAGES = Path(driver.__file__).parents[2] / "docs" / "images"
CAPTURE_BELOW_TOP = 146  # pixels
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
    yield from driver.until(lambda: driver.session().install_offer)
    yield 1
    publish(driver.part(driver.screenshot(), driver.region("UI"))[:290], "install")
    os.environ["PATH"], bpy.context.preferences.system.use_online_access = path, False


def training(scene, nerf):
    middle = nerf.location / 2 + Vector((0.55, 0, 0.1))
    bpy.data.objects.remove(nerf)
    scene.nerfkiln.folder, scene.nerfkiln.seconds = str(driver.OUTPUT), 24
    scene.nerfkiln.train_on, scene.nerfkiln.dataset = "DATASET", "//demo_nerf/Scene/dataset"
    driver.look(middle, DIRECTION, 6.4)
    driver.space().shading.type = "RENDERED"
    yield 10  # for Cycles
    sidebar = driver.region("UI")
    yield from driver.click(sidebar.x + 80, sidebar.y + sidebar.height - CAPTURE_BELOW_TOP)  # which folds it away
    driver.start("train")
    yield from driver.until(lambda: "NeRF" in scene.objects)
    run = driver.session()
    scene.nerfkiln.train_on, scene.nerfkiln.folder = "CAPTURE", "//still_life"
    yield from driver.until(lambda: run.training.trained > 20, 600)
    bpy.ops.nerfkiln.pause()
    yield from driver.until(lambda: run.training.state.phase == "paused")
    yield from driver.settle()
    publish(driver.part(driver.screenshot(), driver.area()), "training")
    scene.nerfkiln.folder = str(driver.OUTPUT)
    bpy.ops.nerfkiln.stop()
    yield from driver.job_done()
    scene.objects["NeRF"].nerfkiln.model = "//demo_nerf/Scene/model.nerf"  # which trained for longer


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
    driver.start("render")
    yield from driver.job_done()
    bpy.data.images["Render Result"].save_render(str(driver.OUTPUT / "render.png"))
    publish(driver.load("render")[..., :3].astype(np.uint8), "render")


def scenario():
    yield from install()
    bpy.ops.wm.open_mainfile(filepath=driver.ARGUMENTS[0], load_ui=False)
    yield 1
    scene = bpy.context.scene
    bpy.data.batch_remove([obj for obj in scene.objects if obj.name.startswith("NeRF ") or obj.type == "CAMERA"])
    scene.camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    scene.collection.objects.link(scene.camera)
    scene.cycles.use_denoising, scene.cycles.preview_samples, scene.render.film_transparent = False, 8, False
    scene.nerfkiln.show_rig, overlay = False, driver.space().overlay
    overlay.show_floor = overlay.show_axis_x = overlay.show_axis_y = overlay.show_cursor = overlay.show_extras = False
    yield from training(scene, scene.objects["NeRF"])
    yield from displays(scene, scene.objects["NeRF"])
    yield from render(scene, scene.objects["NeRF"])


driver.play(scenario())
