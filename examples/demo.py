"""The whole loop on the built-in scene, through the add-on's own operators. `python build.py demo` runs this.

It leaves in its folder demo.blend, with the mesh, the source and the NeRF in a row, and side_by_side.png, from a
camera that training never saw.
"""

import contextlib
import os
import shutil
import sys
import tempfile
import time
import traceback
from pathlib import Path

PROFILE = tempfile.mkdtemp(prefix="nerfkiln-demo-")
os.environ["BLENDER_USER_RESOURCES"] = PROFILE  # so that the user's own Blender is left alone
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import bpy  # noqa: E402, I001
import addon_utils  # noqa: E402
import still_life  # noqa: E402
from mathutils import Vector  # noqa: E402
from PIL import Image, ImageDraw, ImageFont  # noqa: E402

_SIDE = 480  # pixels
_CAPTION = 48
_PAPER, _INK = (244, 241, 236), (60, 56, 52)


def main(folder):
    started = time.monotonic()
    folder.mkdir(parents=True, exist_ok=True)
    addon_utils.enable("blender_addon", default_set=True)
    bpy.ops.wm.read_homefile(use_empty=True)
    scene = bpy.context.scene
    still_life.build(scene)
    source = [obj for obj in scene.objects if obj.type == "MESH"]
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "demo.blend"))

    print("Baking: capture, train and mesh. It takes about two minutes on two cores.", flush=True)
    scene.nerfkiln.seconds = 40
    scene.nerfkiln.subject = "SCENE"
    bpy.ops.nerfkiln.bake()
    nerf = next(obj for obj in scene.objects if obj.nerfkiln.model)
    mesh = nerf.nerfkiln.mesh
    scene.camera = add_camera(scene)
    scene.render.resolution_x = scene.render.resolution_y = _SIDE
    scene.render.film_transparent = True
    bpy.ops.wm.save_mainfile()

    nerf.nerfkiln.use_proxy, nerf.nerfkiln.over_source = False, True
    mesh.location += middle(source) - middle([mesh])
    shots = {"Blender scene": source, "NeRF": [nerf], "Mesh from the NeRF": [mesh]}
    pictures = {label: shoot(scene, shown, [*source, nerf, mesh]) for label, shown in shots.items()}
    side_by_side(pictures).save(folder / "side_by_side.png", optimize=True)
    print(f"Done in {time.monotonic() - started:.0f} s: see {folder / 'side_by_side.png'} and {folder / 'demo.blend'}.")


def middle(objects):
    corners = [obj.matrix_world @ Vector(corner) for obj in objects for corner in obj.bound_box]
    return Vector([(min(axis) + max(axis)) / 2 for axis in zip(*corners, strict=True)])


def add_camera(scene):
    camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    back = Vector((0.3, -3.0, 1.5))
    camera.location, camera.rotation_euler = back + Vector((0, 0, 0.42)), back.to_track_quat("Z", "Y").to_euler()
    scene.collection.objects.link(camera)
    return camera


def shoot(scene, shown, subjects):
    for obj in subjects:
        obj.hide_render = obj not in shown
    is_lit = len(shown) > 1  # The NeRF and its mesh carry their own light, so they have no noise to remove.
    scene.cycles.samples, scene.cycles.use_denoising = (32, True) if is_lit else (12, False)
    scene.render.filepath = str(Path(PROFILE) / "shot.png")
    with quiet():
        bpy.ops.nerfkiln.render(write_still=True)
    return Image.open(scene.render.filepath).convert("RGBA")


@contextlib.contextmanager
def quiet():
    """Cycles prints a line for each of its stages, from C."""
    terminal = os.dup(1)
    sys.stdout.flush()
    with Path(os.devnull).open("wb") as nowhere:
        os.dup2(nowhere.fileno(), 1)
    try:
        yield
    finally:
        sys.stdout.flush()
        os.dup2(terminal, 1)
        os.close(terminal)


def side_by_side(pictures):
    sheet = Image.new("RGB", (_SIDE * len(pictures), _SIDE + _CAPTION), _PAPER)
    for index, (label, picture) in enumerate(pictures.items()):
        sheet.paste(picture, (index * _SIDE, 0), picture)
        place = ((index + 0.5) * _SIDE, _SIDE + _CAPTION / 3)
        ImageDraw.Draw(sheet).text(place, label, _INK, ImageFont.load_default(22), anchor="mm")
    return sheet


if __name__ == "__main__":
    status = 1
    try:
        main(Path(sys.argv[1]).resolve())
        status = 0
    except Exception:
        traceback.print_exc()
    finally:
        addon_utils.disable("blender_addon")
        shutil.rmtree(PROFILE, ignore_errors=True)
        sys.stdout.flush()
        os._exit(status)  # bpy 4.5 can hang while the interpreter shuts down.
