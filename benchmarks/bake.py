"""Presses Bake, on its defaults, on an asset that was moved, turned and scaled, and scores what comes back.

    .venv/bin/python -m benchmarks.bake ASSET.glb --work FOLDER [--scales 7 0.05]

It exits with 1 if a figure misses its target.
"""

import argparse
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from benchmarks.surface_scores import score_surface, visible_part
from nerfkiln.datasets.dataset import Frame
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.images import read_rgba
from nerfkiln.meshing.triangles import Triangles

PLACE, TURN = (40, -25, 3), (0.3, -0.2, 0.9)  # radians about X, Y and Z
LEAST_PSNR, MOST_DISTANCE, LEAST_SPAN = 28, 0.01, 0.7


def set_scene(asset: Path, scale: float, folder: Path) -> Any:
    """The asset under an even sky and a sun. All else is as in a new file."""
    bpy.ops.wm.read_homefile(use_empty=True)
    scene: Any = bpy.context.scene
    scene.render.engine, scene.nerfkiln.folder = "CYCLES", str(folder)
    bpy.ops.import_scene.gltf(filepath=str(asset))
    holder = bpy.data.objects.new("Holder", None)
    holder.location, holder.rotation_euler, holder.scale = PLACE, TURN, (scale,) * 3
    for obj in scene.objects:
        obj.parent = obj.parent or holder
    sun = bpy.data.objects.new("Sun", bpy.data.lights.new("Sun", "SUN"))
    sun.data.energy, sun.rotation_euler = 2, (0.7, 0, 0.5)
    for obj in (holder, sun):
        scene.collection.objects.link(obj)
    scene.world = bpy.data.worlds.new("Sky")
    scene.world.color = (0.6, 0.6, 0.6)
    return scene


def world_triangles(objects: list[Any]) -> Triangles:
    graph, vertices, faces = bpy.context.evaluated_depsgraph_get(), [], []
    for obj in objects:
        mesh = obj.evaluated_get(graph).data
        faces += [[len(vertices) + corner for corner in face.vertices] for face in mesh.loop_triangles]
        vertices += [obj.matrix_world @ vertex.co for vertex in mesh.vertices]
    return np.array(vertices), np.array(faces)


def span(frame: Frame) -> float:
    """The share of the frame that the subject spans, along its longer side there."""
    covered = read_rgba(frame.image)[..., 3] > 0.5
    return max((np.ptp(np.flatnonzero(covered.any(axis))) + 1) / covered.shape[1 - axis] for axis in (0, 1))


def measure(asset: Path, scale: float, folder: Path) -> bool:
    scene = set_scene(asset, scale, folder)
    source = [obj for obj in scene.objects if obj.type == "MESH"]
    scene.nerfkiln.mesh_placement = "IN_PLACE"  # where it can be measured
    started = time.perf_counter()
    bpy.ops.nerfkiln.bake()
    seconds = time.perf_counter() - started

    dataset = read_dataset(folder / "dataset")
    nerf = next(obj.nerfkiln for obj in scene.objects if obj.nerfkiln.model)
    command = [sys.executable, "-m", "nerfkiln", "eval", nerf.model, dataset.path, "--json"]
    psnr = json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)["psnr"]
    eyes = np.array([frame.camera.position for frame in dataset.train])
    mesh = world_triangles([nerf.mesh])
    scores = score_surface(mesh, visible_part(world_triangles(source), eyes))
    spanned, camera = np.mean([span(frame) for frame in dataset.test]), dataset.test[0].camera
    print(
        f"scale {scale:g}: {seconds:.0f} s; {psnr:.2f} dB on {len(dataset.test)} held-out views of {camera.width} px, "
        f"spanned {spanned:.0%}; mesh to truth {scores.to_truth:.3%}, truth to mesh {scores.from_truth:.3%}",
        flush=True,
    )
    return psnr >= LEAST_PSNR and max(scores.to_truth, scores.from_truth) < MOST_DISTANCE and spanned >= LEAST_SPAN


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("asset", type=Path)
    parser.add_argument("--work", type=Path, required=True)
    parser.add_argument("--scales", type=float, nargs="+", default=[7, 0.05])
    arguments = parser.parse_args()
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    bpy.ops.preferences.addon_enable(module="blender_addon")
    asset, work = arguments.asset.resolve(), arguments.work.resolve()
    met = [measure(asset, scale, work / f"scale_{scale:g}") for scale in arguments.scales]
    os._exit(0 if all(met) else 1)  # bpy 4.5 can hang while the interpreter shuts down


if __name__ == "__main__":
    main()
