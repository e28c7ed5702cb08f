"""Presses Bake on a glossy asset under an HDRI, touching no setting but the preset, and scores it against Cycles.

    .venv/bin/python -m benchmarks.shots ASSET.glb --hdri interior --work FOLDER [--least 29.9]

The HDRI is one of Blender's own studio lights. The truth is four new views, larger than the capture's, and is kept in
FOLDER for the next run. FOLDER/sheet.png shows it above the NeRF. It exits with 1 if a figure misses its target.
"""

import argparse
import json
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from benchmarks.bake import world_triangles
from nerfkiln import images, load_model
from nerfkiln.core.cameras import Camera, look_at

SIZE, FIELD_OF_VIEW, SAMPLES = 640, 0.6, 64  # of the truth; the angle is in radians
EYES = np.array([[9, -17, 5], [-16, -8, 9], [-6, 18, 3], [14, 7, 13]])  # directions from the subject
MOST_MEGABYTES = 10


def set_scene(asset: Path | None, hdri: str) -> Any:
    bpy.ops.wm.read_homefile(use_empty=True)
    scene: Any = bpy.context.scene
    scene.render.engine = "CYCLES"
    if asset:
        bpy.ops.import_scene.gltf(filepath=str(asset))
    scene.world = bpy.data.worlds.new("Studio")
    scene.world.use_nodes = True
    tree = scene.world.node_tree
    texture = tree.nodes.new("ShaderNodeTexEnvironment")
    lights = Path(bpy.utils.system_resource("DATAFILES", path="studiolights"))
    texture.image = bpy.data.images.load(str(lights / "world" / f"{hdri}.exr"))
    tree.links.new(texture.outputs["Color"], tree.nodes["Background"].inputs["Color"])
    return scene


def new_cameras(scene: Any) -> list[Camera]:
    """Each just frames the ball round the asset."""
    shown = [obj for obj in scene.objects if obj.type == "MESH" and obj.visible_get() and obj.visible_camera]
    vertices, _ = world_triangles(shown)
    centre = (vertices.min(0) + vertices.max(0)) / 2
    reach = np.linalg.norm(vertices - centre, axis=1).max() / np.sin(FIELD_OF_VIEW / 2)
    focal, places = SIZE / 2 / np.tan(FIELD_OF_VIEW / 2), centre + reach * EYES / np.linalg.norm(EYES, axis=1)[:, None]
    return [Camera(look_at(place, centre), SIZE, SIZE, focal, focal, SIZE / 2, SIZE / 2) for place in places]


def true_view(scene: Any, camera: Camera, path: Path, samples: int = SAMPLES, denoise: bool = True) -> np.ndarray:
    """Rendered in a copy of the scene, so that Bake meets it untouched."""
    if not path.exists():
        copy = scene.copy()
        copy.camera = bpy.data.objects.new("Truth", bpy.data.cameras.new("Truth"))
        copy.collection.objects.link(copy.camera)
        copy.camera.matrix_world = Matrix(camera.pose.tolist())
        copy.camera.data.angle, copy.camera.data.clip_start = FIELD_OF_VIEW, 1e-3
        copy.render.resolution_x, copy.render.resolution_y = camera.width, camera.height
        copy.cycles.use_denoising = denoise
        copy.render.film_transparent, copy.cycles.samples, copy.render.filepath = True, samples, str(path)
        bpy.ops.render.render(scene=copy.name, write_still=True)
        bpy.data.objects.remove(copy.camera)
        bpy.data.scenes.remove(copy)
    return images.read_rgba(path)


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("asset", type=Path)
    parser.add_argument("--hdri", default="courtyard")
    parser.add_argument("--preset", default="GOOD")
    parser.add_argument("--least", type=float, default=0.0, help="the PSNR that it must reach")
    parser.add_argument("--work", type=lambda text: Path(text).resolve(), required=True)
    options = parser.parse_args()
    options.work.mkdir(parents=True, exist_ok=True)
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    bpy.ops.preferences.addon_enable(module="blender_addon")
    scene = set_scene(options.asset, options.hdri)
    cameras = new_cameras(scene)
    stem = f"{options.asset.stem}-{options.hdri}"
    truths = [true_view(scene, camera, options.work / f"{stem}-{index}.png") for index, camera in enumerate(cameras)]
    frames = [
        {"file_path": f"{stem}-{at}.png", "transform_matrix": one.pose.tolist()} for at, one in enumerate(cameras)
    ]
    (options.work / f"{stem}.json").write_text(json.dumps({"camera_angle_x": FIELD_OF_VIEW, "frames": frames}))

    scene.nerfkiln.folder, scene.nerfkiln.quality = tempfile.mkdtemp(dir=options.work), options.preset
    started = time.perf_counter()
    bpy.ops.nerfkiln.bake()
    seconds = time.perf_counter() - started
    path = Path(bpy.path.abspath(next(obj.nerfkiln.model for obj in scene.objects if obj.nerfkiln.model)))
    model = load_model(path)

    # (2, views, height, width, 4): the truth, then the NeRF
    rgba = np.array([truths, [model.encoding.to_display(model.render(camera).rgba) for camera in cameras]])
    on_white, covered = 1 + (rgba[..., :3] - 1) * rgba[..., 3:], rgba[..., 3].max(0) > 0.5
    errors = np.square(on_white[0] - on_white[1]).mean(-1).mean((1, 2), where=covered)
    images.write_png(options.work / "sheet.png", np.vstack([np.hstack(row) for row in on_white]))
    psnr, megabytes = float(np.mean(-10 * np.log10(errors))), path.stat().st_size / 1e6
    figures = {"psnr": round(psnr, 2), "seconds": round(seconds), "megabytes": round(megabytes, 1)}
    print(json.dumps(figures | {"model": str(path)}))
    return psnr >= options.least and megabytes <= MOST_MEGABYTES


if __name__ == "__main__":
    passed = main()
    sys.stdout.flush()
    os._exit(not passed)  # bpy can hang in a normal exit
