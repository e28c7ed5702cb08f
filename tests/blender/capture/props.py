"""Small scenes, and quick captures of them."""

import json

import bpy
import numpy as np
from mathutils import Matrix

from blender_addon.capture import pixels, worker
from blender_addon.capture.job import CaptureJob
from blender_addon.capture.options import CaptureOptions
from nerfkiln.core.cameras import look_at
from nerfkiln.datasets.readers import read_with_codec

QUICK = {"views": 3, "test_views": 0, "size": 32, "samples": 2, "engine": "CYCLES", "use_gpu": False}
QUICK["denoise"] = "OFF"


def capture(folder, shard=(1, 1), **options):
    """Capture in this Blender, which spares starting another but spoils the scene. Returns the dataset and report."""
    bpy.context.scene.render.threads_mode, bpy.context.scene.render.threads = "FIXED", 1
    report = worker.capture(CaptureJob(str(folder), CaptureOptions.from_json({**QUICK, **options}), shard))
    return read_with_codec(folder, pixels), report


def header(folder):
    return json.loads((folder / "transforms_train.json").read_text())["nerfkiln"]


def alpha_of(frame):
    return pixels.read(frame.linear_image)[..., 3]


def material(colour=(0.8, 0.8, 0.8), glow=0.0, **inputs):
    made = bpy.data.materials.new("paint")
    if bpy.app.version < (5, 0):
        made.use_nodes = True
    shader = made.node_tree.nodes["Principled BSDF"]
    values = {"Base Color": (*colour, 1), "Emission Color": (*colour, 1), "Emission Strength": glow, **inputs}
    for name, value in values.items():
        shader.inputs[name].default_value = value
    return made


def cube(name="Cube", location=(0, 0, 0), scale=(1, 1, 1), paint=None):
    """Its half-sides are `scale`."""
    bpy.ops.mesh.primitive_cube_add()
    return _dress(bpy.context.object, name, location, scale, paint)


def ball(name="Ball", location=(0, 0, 0), radius=1.0, paint=None):
    bpy.ops.mesh.primitive_uv_sphere_add(segments=24, ring_count=12)
    return _dress(bpy.context.object, name, location, (radius,) * 3, paint)


def sun():
    bpy.ops.object.light_add(type="SUN")
    return bpy.context.object


def camera(position, target=(0, 0, 0), name="Camera"):
    made = bpy.data.objects.new(name, bpy.data.cameras.new(name))
    bpy.context.scene.collection.objects.link(made)
    made.matrix_world = Matrix(look_at(np.array(position, float), np.array(target, float)).tolist())
    return made


def set_size(width, height):
    bpy.context.scene.render.resolution_x, bpy.context.scene.render.resolution_y = width, height


def render_directly(path):
    """What F12 gives, with nothing of ours in between."""
    bpy.context.scene.render.image_settings.file_format = {".exr": "OPEN_EXR", ".png": "PNG"}[path.suffix]
    bpy.context.scene.render.image_settings.color_mode = "RGBA"
    bpy.context.scene.render.film_transparent, bpy.context.scene.render.filepath = True, str(path)
    bpy.ops.render.render(write_still=True)
    return pixels.read(path)


def centroid(weights, near, reach=7):
    """The (u, v) centre of what lies within `reach` pixels of `near`."""
    v, u = np.mgrid[: weights.shape[0], : weights.shape[1]] + 0.5
    weights = weights * (np.hypot(u - near[0], v - near[1]) < reach)
    assert weights.sum() > 1, f"nothing shows near {near}"
    return np.array([(weights * u).sum(), (weights * v).sum()]) / weights.sum()


def _dress(item, name, location, scale, paint):
    item.name, item.location, item.scale = name, location, scale
    if paint:
        item.data.materials.append(paint)
    return item
