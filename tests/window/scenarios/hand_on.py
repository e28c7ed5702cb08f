"""Without a window: bake the blocks, swap the NeRF in, and pack the file. Pictures on the way are kept."""

import sys
from pathlib import Path

import bpy
import numpy as np

sys.path.append(str(Path(__file__).parents[2]))
from baking import bake_by_steps
from bl_ext.user_default.nerfkiln.workflows.session import session
from blocks import build_blocks

FOLDER = Path(sys.argv[-1])
scene = bpy.context.scene


def render(name, operator=bpy.ops.render.render):
    scene.render.filepath = str(FOLDER / name)
    operator(write_still=True)


bpy.data.batch_remove([obj for obj in scene.objects if obj != scene.camera])
large, small = build_blocks(scene, FOLDER / "kiln")
small.parent = large
scene.camera.location = (0, -7, 0)
scene.camera.rotation_euler = (np.pi / 2, 0, 0)
scene.render.resolution_x = scene.render.resolution_y = 128
scene.render.film_transparent = True
scene.render.image_settings.file_format = "OPEN_EXR"
scene.cycles.samples = 8
scene.cycles.use_denoising = False
scene.frame_end = 2

render("before")
bake_by_steps(scene, session)
render("baked")
for frame, x in ((1, 0), (2, 1.2)):
    large.location.x = x
    large.keyframe_insert("location", frame=frame)
bpy.ops.nerfkiln.swap()
for frame in (2, 1):
    scene.frame_set(frame)
    render(f"swapped{frame}", bpy.ops.nerfkiln.render)
(FOLDER / "job").mkdir()
bpy.ops.wm.save_as_mainfile(filepath=str(FOLDER / "job" / "shot.blend"))
bpy.ops.nerfkiln.pack()
bpy.ops.wm.save_mainfile()
