"""Measures Capture through the add-on's own operators, in Cycles.

    .venv/bin/python -m benchmarks.capture PART... --work FOLDER [--sofa GlamVelvetSofa.glb]

speed      100 views of the sofa, against Blender rendering the same cameras as an animation
depth      the sofa after 10 s of training with its depth, and after 10 s and 20 s without
colour     an imported view of a scene with a bright lamp, against Blender's own render, under three view transforms
materials  fur, a glass ball, a tumbler, smoke and mirrors; FOLDER/materials.jpg shows them

For Blender 5, run it with .venv/newest-blender/bin/python.

The figures go to standard error, as Blender fills standard output. Datasets in FOLDER are used again while they are up
to date. Pictures are scored on white, as 8-bit display values.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
import traceback
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from PIL import Image

from benchmarks import capture_scenes
from blender_addon.capture import pixels
from blender_addon.capture.scene import stage
from blender_addon.capture.scene.cameras import apply_camera
from blender_addon.capture.scene.objects import RESULT_TAG
from build import tool
from nerfkiln.datasets.readers import read_dataset

Figures = Iterator[tuple[str, float]]

LOOKS = {"Standard": -1.0, "AgX": 1.0, "Filmic": 0.5}  # and the exposure of each
MATERIALS = ("fur", "glass", "tumbler", "smoke", "mirror")


def new_scene(folder: Path) -> Any:
    bpy.ops.wm.read_homefile(use_empty=True)
    scene: Any = bpy.context.scene
    scene.nerfkiln.folder, scene.render.engine = str(folder), "CYCLES"
    return scene


def backend(*words: object) -> str:
    return subprocess.run(["nerfkiln", *map(str, words)], check=True, stdout=subprocess.PIPE, text=True).stdout


def train_and_score(folder: Path, *options: object) -> float:
    backend("train", folder / "dataset", "-o", folder / "model.nerf", *options)
    return json.loads(backend("eval", folder / "model.nerf", folder / "dataset", "--json"))["psnr"]


def on_white(rgba: np.ndarray) -> np.ndarray:
    return rgba[..., :3] * rgba[..., 3:] + 1 - rgba[..., 3:]


def add_plain_camera(scene: Any) -> Any:
    scene.render.film_transparent, scene.render.image_settings.color_mode = True, "RGBA"
    return stage.add_camera(scene)


def speed(arguments: argparse.Namespace) -> Figures:
    """Blender gets its best case: the scene is loaded, its data persists, and it writes PNGs alone."""
    with tempfile.TemporaryDirectory(dir=arguments.work) as name:
        scene = new_scene(Path(name))
        capture_scenes.asset(scene, arguments.sofa)
        stage.add_studio_light(scene)
        scene.nerfkiln.views, scene.nerfkiln.test_views = 100, 0
        started = time.perf_counter()
        bpy.ops.nerfkiln.capture()
        ours = time.perf_counter() - started
        camera = add_plain_camera(scene)
        for scene.frame_end, frame in enumerate(read_dataset(Path(name) / "dataset").train, 1):
            apply_camera(frame.camera, camera, scene.render)
            for channel in ("location", "rotation_euler"):
                camera.keyframe_insert(channel, frame=scene.frame_end)
        scene.cycles.samples, scene.cycles.use_denoising = scene.nerfkiln.samples, False
        scene.render.use_persistent_data, scene.render.filepath = True, f"{name}/animation/"
        started = time.perf_counter()
        bpy.ops.render.render(animation=True)
        theirs = time.perf_counter() - started
    yield from {"capture (s)": ours, "animation (s)": theirs, "capture / animation": ours / theirs}.items()


def depth(arguments: argparse.Namespace) -> Figures:
    folder = arguments.work / "sofa"
    capture_scenes.asset(new_scene(folder), arguments.sofa)
    bpy.ops.nerfkiln.capture()
    for switch, seconds in [("--depth", 10), ("--no-depth", 10), ("--no-depth", 20)]:
        yield f"sofa {switch}, {seconds} s (dB)", train_and_score(folder, switch, "--seconds", seconds)


def colour(arguments: argparse.Namespace) -> Figures:
    """At the Draft preset. The edge's figure is how much lighter the NeRF is there than Blender, of 255."""
    for transform, exposure in LOOKS.items():
        folder = arguments.work / transform
        scene = new_scene(folder)
        capture_scenes.lamp(scene)
        scene.view_settings.view_transform, scene.view_settings.exposure = transform, exposure
        scene.nerfkiln.quality = "DRAFT"
        bpy.ops.nerfkiln.capture()
        bpy.ops.nerfkiln.train()
        sources = set(scene.objects)
        bpy.ops.nerfkiln.import_views()
        cameras = sorted((item for item in set(scene.objects) - sources if item.type == "CAMERA"), key=lambda c: c.name)
        for item in scene.objects:
            item.hide_render = bool(item.get(RESULT_TAG))
        scene.render.film_transparent, scene.render.image_settings.color_mode = True, "RGBA"
        scene.render.resolution_x, scene.render.resolution_y = scene.nerfkiln.size
        scene.cycles.samples, scene.cycles.use_denoising = 32, True
        scores, edges = [], []
        for index, scene.camera in enumerate(cameras):
            scene.render.filepath = str(folder / f"blender_{index}.png")
            bpy.ops.render.render(write_still=True)
            truth = pixels.read(Path(scene.render.filepath))
            shown = as_displayed(scene, scene.camera.data.background_images[0].image, folder / f"nerf_{index}.png")
            error = on_white(shown) - on_white(truth)
            scores.append(-10 * np.log10(np.mean(error**2)))
            edges.append(error[(truth[..., 3] > 0) & (truth[..., 3] < 1)])
        yield f"{transform}, exposure {exposure:+g} (dB)", np.mean(scores)
        yield f"{transform}, its worst view (dB)", np.min(scores)
        yield f"{transform}, at the alpha edge (levels)", 255 * np.concatenate(edges).mean()


def as_displayed(scene: Any, image: Any, path: Path) -> np.ndarray:
    if image.use_view_as_render:
        image.save_render(str(path), scene=scene)
    else:
        shutil.copyfile(bpy.path.abspath(image.filepath), path)
    return pixels.read(path)


def materials(arguments: argparse.Namespace) -> Figures:
    columns = []
    for name in arguments.materials:
        folder = arguments.work / name
        getattr(capture_scenes, name)(new_scene(folder))
        bpy.context.scene.nerfkiln.rig = "HEMISPHERE"
        bpy.ops.nerfkiln.capture()
        dataset, budget = read_dataset(folder / "dataset"), ("--seconds", arguments.seconds)
        if dataset.depth_is_exact or dataset.optics:  # or training ignores depth, and the two runs are the same
            yield f"{name} without depth (dB)", train_and_score(folder, "--no-depth", *budget)
        yield f"{name} (dB)", train_and_score(folder, *budget)
        with tempfile.TemporaryDirectory() as views:
            backend("render", folder / "model.nerf", "--cameras", folder / "dataset/transforms_test.json", "-o", views)
            pair = folder / "dataset/test/r_0002.png", Path(views) / "0002.png"
            columns.append(np.vstack([on_white(pixels.read(path))[70:390, 30:370] for path in pair]))
    Image.fromarray((np.hstack(columns) * 255).round().astype(np.uint8)).save(
        arguments.work / "materials.jpg", quality=85
    )


def main() -> None:
    parts = {part.__name__: part for part in (speed, depth, colour, materials)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--work", type=lambda text: Path(text).resolve(), required=True)
    parser.add_argument("--sofa", type=Path)
    parser.add_argument("--seconds", type=float, default=20, help="of training, for each material")
    parser.add_argument("--materials", nargs="+", choices=MATERIALS, default=MATERIALS)
    arguments = parser.parse_args()
    if {"speed", "depth"} & set(arguments.parts) and not arguments.sofa:
        parser.error("speed and depth need --sofa")
    arguments.work.mkdir(parents=True, exist_ok=True)
    os.environ["PATH"] = os.pathsep.join([str(tool("nerfkiln").parent), os.environ["PATH"]])
    bpy.ops.preferences.addon_enable(module="blender_addon")
    status = 0
    try:
        for part in arguments.parts:
            for name, value in parts[part](arguments):
                print(f"{name:45} {value:.2f}", file=sys.stderr, flush=True)
    except Exception:
        traceback.print_exc()
        status = 1
    sys.stdout.flush()
    os._exit(status)  # bpy 4.5 can hang while the interpreter shuts down


if __name__ == "__main__":
    main()
