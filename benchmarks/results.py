"""Measures meshes, volumes and multiplane cards against the scenes that they came from.

    .venv/bin/python -m benchmarks.results SCENE.glb... --ball --work FOLDER

The add-on captures each scene and the backend trains on it. What FOLDER/<scene> holds is used again, so delete it to
start afresh. Pictures are scored on white, in the 8-bit values of the dataset's images.
"""

import argparse
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import bpy
import numpy as np
import psutil
import trimesh

from benchmarks.surface_scores import score_surface, visible_part
from blender_addon.capture.scene.cameras import apply_camera
from blender_addon.scene import nerfs
from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.images import read_rgba
from nerfkiln.meshing.triangles import Triangles
from tests.scenes import write_ball_dataset

PARTS = ("speed", "surface", "texture", "import", "volume", "cards")
MESHES = {"mesh.ply": (), "mesh.glb": ("--faces", 50_000, "--texture", 2048)}
BALL_SECONDS = 60


def run(*arguments: object) -> tuple[float, float]:
    """Run a command, and return its seconds from start to exit and its peak memory in GB."""
    started, peak = time.perf_counter(), 0
    child = psutil.Popen([sys.executable, "-m", "nerfkiln", *map(str, arguments)], stdout=subprocess.DEVNULL)
    while child.poll() is None:
        peak = max(peak, child.memory_info().rss)
        time.sleep(0.02)
    if child.returncode:
        raise RuntimeError(f"nerfkiln {arguments[0]} failed")
    return time.perf_counter() - started, peak / 1e9


def new_scene(folder: Path) -> Any:
    bpy.ops.wm.read_homefile(use_empty=True)
    scene: Any = bpy.context.scene
    scene.nerfkiln.folder, scene.render.engine = str(folder), "CYCLES"
    return scene


def stage(folder: Path, dataset: Dataset) -> Any:
    """An empty scene with the trained NeRF in it, and a camera."""
    scene = new_scene(folder)
    scene.render.film_transparent, scene.render.dither_intensity = True, 0
    scene.cycles.samples, scene.cycles.use_denoising = 16, False
    scene.view_settings.exposure = dataset.encoding.exposure
    scene.camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    scene.collection.objects.link(scene.camera)
    scene.nerfkiln.mesh_placement = "IN_PLACE"
    nerfs.add(scene, folder / "model.nerf", None, np.asarray(dataset.bounds)).hide_render = True
    return scene


def render(scene: Any, camera: Camera, path: Path) -> Path:
    apply_camera(camera, scene.camera, scene.render)
    scene.render.filepath = str(path)
    bpy.ops.render.render(write_still=True)
    return path


def psnr(first: Path, second: Path) -> float:
    one, other = (rgba[..., :3] * rgba[..., 3:] + 1 - rgba[..., 3:] for rgba in map(read_rgba, (first, second)))
    return float(-10 * np.log10(np.mean((one - other) ** 2)))


def surface_figures(made: trimesh.Trimesh, truth: Triangles) -> Iterator[tuple[str, object]]:
    scores = score_surface((np.array(made.vertices), np.array(made.faces)), truth)
    yield "Chamfer distance (%), and each way", 100 * np.array([scores.chamfer, scores.to_truth, scores.from_truth])
    yield "F-score at 0.5%", scores.f_score
    yield "closed, parts", (made.is_watertight, made.body_count)


def measure_ball(folder: Path) -> Iterator[tuple[str, object]]:
    """No depth, and no texture to match between views: the hardest easy shape."""

    def matte(_: Camera, rgba: np.ndarray, __: int) -> np.ndarray:
        light = 0.35 + 0.6 * ((rgba[..., :3] - 0.5) / 0.45 @ [0.4, -0.5, 0.77]).clip(0)
        return np.dstack([light[..., None] * [0.9, 0.4, 0.3], rgba[..., 3]])

    if not (folder / "model.nerf").exists():
        dataset = write_ball_dataset(folder / "dataset", views=72, size=200, paint=matte)
        run("train", dataset, "-o", folder / "model.nerf", "--seconds", BALL_SECONDS)
    yield "mesh.ply (s, GB)", run("mesh", folder / "model.nerf", "-o", folder / "mesh.ply")
    ball = trimesh.creation.icosphere(7)
    made = trimesh.load_mesh(folder / "mesh.ply", process=False)
    yield from surface_figures(made, (np.array(ball.vertices), np.array(ball.faces)))


def measure(source: Path, folder: Path, seconds: float, parts: list[str]) -> Iterator[tuple[str, object]]:
    model = folder / "model.nerf"
    if not (folder / "dataset").exists():
        new_scene(folder).nerfkiln.true_mesh = True
        bpy.ops.import_scene.gltf(filepath=str(source))
        bpy.ops.nerfkiln.capture()  # type: ignore[attr-defined]
    if not model.exists():
        run("train", folder / "dataset", "-o", model, "--seconds", seconds)
    for name, options in MESHES.items():
        if "speed" in parts or not (folder / name).exists():
            yield f"{name} (s, GB)", run("mesh", model, "-o", folder / name, *options)
    if parts == ["speed"]:
        return
    dataset = read_dataset(folder / "dataset")
    run("render", model, "--cameras", dataset.path / "transforms_test.json", "-o", folder / "nerf")
    views = [(frame, folder / "nerf" / f"{index:04d}.png") for index, frame in enumerate(dataset.test)]
    yield "NeRF against the truth (dB)", np.mean([psnr(nerf, frame.image) for frame, nerf in views])

    if "surface" in parts:
        made, true = (trimesh.load_mesh(path / "mesh.ply", process=False) for path in (folder, dataset.path))
        eyes = np.array([frame.camera.position for frame in dataset.train])
        visible = visible_part((np.array(true.vertices), np.array(true.faces)), eyes)
        yield from surface_figures(made, visible)
    if "texture" in parts:
        scene = stage(folder, dataset)
        bpy.ops.import_scene.gltf(filepath=str(folder / "mesh.glb"))
        # The file holds display colours.
        scene.view_settings.view_transform, scene.view_settings.exposure = "Standard", 0
        shown = [psnr(render(scene, frame.camera, folder / "mesh" / nerf.name), frame.image) for frame, nerf in views]
        yield "textured GLB against the truth (dB)", np.mean(shown)
    if "import" in parts:
        scene = stage(folder, dataset)
        scene.nerfkiln.mesh_colour, scene.nerfkiln.mesh_faces = "TEXTURE", 50_000
        bpy.ops.nerfkiln.import_mesh()  # type: ignore[attr-defined]
        shown = [psnr(render(scene, frame.camera, folder / "import" / nerf.name), frame.image) for frame, nerf in views]
        yield "Import Mesh against the truth (dB)", np.mean(shown)
    if "volume" in parts:
        scene = stage(folder, dataset)
        started = time.perf_counter()
        bpy.ops.nerfkiln.import_volume()  # type: ignore[attr-defined]
        yield "volume (s)", time.perf_counter() - started
        shown = [psnr(render(scene, frame.camera, folder / "volume" / nerf.name), nerf) for frame, nerf in views]
        yield "volume against the NeRF (dB)", np.mean(shown)
    if "cards" in parts:
        scene, (frame, nerf) = stage(folder, dataset), views[0]
        apply_camera(frame.camera, scene.camera, scene.render)
        bpy.ops.nerfkiln.import_cards()  # type: ignore[attr-defined]
        yield "cards against the NeRF (dB)", psnr(render(scene, frame.camera, folder / "cards.png"), nerf)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", type=Path, nargs="*")
    parser.add_argument("--ball", action="store_true", help="Also a plain ball, trained without depth.")
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--seconds", type=float, default=120)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = parser.parse_args()
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    bpy.ops.preferences.addon_enable(module="blender_addon")
    work = arguments.work.resolve()
    subjects = {
        source.stem: measure(source.resolve(), work / source.stem, arguments.seconds, arguments.parts)
        for source in arguments.scenes
    }
    subjects |= {"ball": measure_ball(work / "ball")} if arguments.ball else {}
    # Blender prints while it works, so the table waits for the end.
    table = [
        f"{subject:20} {name:40} {np.round(value, 3).tolist()}"
        for subject, figures in subjects.items()
        for name, value in figures
    ]
    print("\n".join(table), flush=True)
    os._exit(0)  # bpy 4.5 can hang while the interpreter shuts down


if __name__ == "__main__":
    main()
