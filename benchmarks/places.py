"""Bakes a generated town in blocks, and scores it from the street against Cycles and against a single field.

    .venv/bin/python -m benchmarks.places --work FOLDER [PART ...]

The parts are capture, truth, blocks, single, quarter and flight, and by default all are run. Each keeps its results in
FOLDER, and the first two do nothing that is done already. It prints all the figures so far, and exits with 1 if one
misses its target. FOLDER/town/blocks.png shows the truth, the render and the error, signs.png the signs from close by,
and flight.png some frames of the flight. `--size 2` makes the town itself a quarter, for a short run.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import bpy
import numpy as np
import psutil
from mathutils import Matrix, Vector

from benchmarks.places_scores import Borders, Shot, on_white, psnr
from benchmarks.scenes import town
from blender_addon.capture import worker
from blender_addon.capture.job import CaptureJob
from blender_addon.capture.options import CaptureOptions
from nerfkiln import Camera, images, load_model, look_at, read_dataset
from nerfkiln.evaluation.metrics import error_heat_map

PARTS = ("capture", "truth", "blocks", "single", "quarter", "flight")
SECONDS = 300.0  # for the town. The quarter gets as much for each captured pixel
STREET_VIEWS, SIGNS, SAMPLES = 10, 2, 16  # of the truth, which is denoised
SIGN_VIEW, SIGN_DISTANCE = (480, 180), 6.0
FLIGHT_FRAMES, FLIGHT_VIEW = 120, (320, 180)
# The least and the most of each figure. `spoiled_step` is that of a picture with false seams, so it must be large.
TARGETS = {
    "blocks.psnr": (28, None),
    "gain_over_single": (3, None),
    "memory_ratio": (None, 1.2),
    "time_ratio": (None, 4.5),
    "blocks.step": (None, 3),
    "blocks.spoiled_step": (3, None),
    "blocks.error_near_borders": (None, 1.25),
    "blocks.cracks": (None, 0.001),
    "flight.flicker_near_borders": (None, 1.25),
    "flight.pop": (None, 3),
}


def built(size: int) -> Any:
    bpy.ops.wm.read_homefile(use_empty=True)
    town.build(bpy.context.scene, size)
    bpy.context.view_layer.update()
    return bpy.context.scene


def capture(size: int, folder: Path) -> None:
    if not (folder / "transforms_train.json").exists():
        built(size)
        worker.capture(CaptureJob(str(folder), CaptureOptions.from_json({"rig": "PLACE", "materials": True})))


def sign_cameras(scene: Any) -> list[Camera]:
    """From the road, a little to one side, at some of the shops. A house's mesh starts at its front left corner."""
    shops = sorted((obj for obj in scene.objects if obj.name.upper() in bpy.data.materials), key=lambda obj: obj.name)
    cameras, (width, height) = [], SIGN_VIEW
    for shop in shops[:: len(shops) // SIGNS][:SIGNS]:
        middle = shop.dimensions.x / 2
        eye, sign = (shop.matrix_world @ Vector(at) for at in ((middle + 1, -SIGN_DISTANCE, 1.5), (middle, -0.1, 3.0)))
        cameras.append(Camera(look_at(np.array(eye), np.array(sign)), width, height, 480, 480, width / 2, height / 2))
    return cameras


def render_truth(size: int, folder: Path, views: int) -> None:
    if (folder / "transforms.json").exists():
        return
    scene = built(size)
    cameras = town.street_cameras(views, size) + sign_cameras(scene)
    names = [f"street{index}.png" for index in range(views)] + [f"sign{index}.png" for index in range(SIGNS)]
    scene.camera = bpy.data.objects.new("Truth", bpy.data.cameras.new("Truth"))
    scene.collection.objects.link(scene.camera)
    scene.render.film_transparent, scene.render.use_persistent_data, scene.render.dither_intensity = True, True, 0
    scene.cycles.samples, scene.cycles.use_denoising, scene.cycles.use_adaptive_sampling = SAMPLES, True, False
    for camera, name in zip(cameras, names, strict=True):
        scene.camera.matrix_world = Matrix(camera.pose.tolist())
        scene.camera.data.angle = 2 * np.arctan(camera.cx / camera.fx)
        scene.render.resolution_x, scene.render.resolution_y = camera.width, camera.height
        scene.render.filepath = str(folder / name)
        bpy.ops.render.render(write_still=True)
    frames = [{"file_path": name, "camera": camera.to_json()} for camera, name in zip(cameras, names, strict=True)]
    (folder / "transforms.json").write_text(json.dumps(frames))


def true_views(folder: Path, kind: str) -> tuple[list[Camera], list[np.ndarray]]:
    frames = [each for each in json.loads((folder / "transforms.json").read_text()) if kind in each["file_path"]]
    cameras = [Camera.from_json(each["camera"]) for each in frames]
    return cameras, [images.read_rgba(folder / each["file_path"]) for each in frames]


def train(dataset: Path, model: Path, *flags: str) -> dict[str, float]:
    """The whole command's time, from the start of its process, and that process's peak memory."""
    command = [sys.executable, "-m", "nerfkiln", "train", dataset, "-o", model, "--overwrite", "--json", *flags]
    started, peak = time.perf_counter(), 0
    with subprocess.Popen(command, stdout=subprocess.PIPE) as process:
        watched = psutil.Process(process.pid)
        while process.poll() is None:
            with contextlib.suppress(psutil.Error):  # it may just have ended
                peak = max(peak, watched.memory_info().rss)
            time.sleep(0.02)
        if process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        printed = json.loads(process.stdout.read())
    return {
        "seconds": round(time.perf_counter() - started, 1),
        "training_seconds": round(printed["train_seconds"], 1),
        "peak_gb": round(peak / 1e9, 3),
        "megabytes": round(model.stat().st_size / 1e6, 1),
        "count": printed["blocks"],
    }


def score(folder: Path, name: str) -> dict[str, float]:
    model, figures = load_model(folder / f"{name}.nerf"), {}
    for kind, sheet in (("street", name), ("sign", "signs" if name == "blocks" else f"{name}_signs")):
        cameras, truths = true_views(folder / "truth", kind)
        shots = [Shot.of(model, camera) for camera in cameras]
        scores = list(map(psnr, truths, shots))
        figures["psnr" if kind == "street" else "psnr_of_signs"] = round(float(np.mean(scores)), 2)
        pairs = [(on_white(truth), on_white(shot.rgba)) for truth, shot in zip(truths, shots, strict=True)]
        images.write_png(
            folder / f"{sheet}.png", np.vstack([np.hstack([*pair, error_heat_map(*pair)]) for pair in pairs])
        )
        if kind == "street":
            figures["worst_psnr"] = round(min(scores), 2)
        if kind == "street" and name == "blocks":
            borders = Borders(model)
            figures |= borders.seams(truths, shots)
            figures["spoiled_step"] = borders.seams(truths, list(map(borders.spoiled, shots)))["step"]
    return figures


def fly(folder: Path, size: int) -> dict[str, float]:
    model, started = load_model(folder / "blocks.nerf"), time.perf_counter()
    shots = [Shot.of(model, camera) for camera in town.flight(FLIGHT_FRAMES, size, FLIGHT_VIEW)]
    seconds = (time.perf_counter() - started) / len(shots)
    frames = [on_white(shot.rgba) for shot in shots[:: len(shots) // 20]]
    images.write_png(folder / "flight.png", np.vstack([np.hstack(frames[row : row + 4]) for row in range(0, 20, 4)]))
    return Borders(model).steadiness(shots) | {"seconds_a_frame": round(seconds, 2)}


def pixels_of(dataset: Path) -> int:
    return sum(frame.camera.width * frame.camera.height for frame in read_dataset(dataset).train)


def judged(results: dict[str, dict[str, float]]) -> tuple[dict[str, float], list[str]]:
    """All the figures, and the names of those that miss their targets."""
    figures = {f"{part}.{name}": value for part, found in results.items() for name, value in found.items()}
    if {"blocks", "single"} <= results.keys():
        figures["gain_over_single"] = round(figures["blocks.psnr"] - figures["single.psnr"], 2)
    if {"blocks", "quarter"} <= results.keys():
        figures["memory_ratio"] = round(figures["blocks.peak_gb"] / figures["quarter.peak_gb"], 2)
        figures["time_ratio"] = round(figures["blocks.seconds"] / figures["quarter.seconds"], 2)
    bounds = {
        name: (-np.inf if least is None else least, np.inf if most is None else most)
        for name, (least, most) in TARGETS.items()
    }
    return figures, [
        name for name, (least, most) in bounds.items() if name in figures and not least <= figures[name] <= most
    ]


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", metavar="PART", default=PARTS)
    parser.add_argument("--work", type=lambda text: Path(text).resolve(), required=True)
    parser.add_argument("--size", type=int, default=town.SIZE)
    parser.add_argument("--seconds", type=float, default=SECONDS)
    parser.add_argument("--views", type=int, default=STREET_VIEWS)
    options = parser.parse_args()
    if unknown := set(options.parts) - set(PARTS):
        parser.error(f"there is no part called {unknown.pop()}")
    whole, quarter, record = options.work / "town", options.work / "quarter", options.work / "results.json"
    whole.mkdir(parents=True, exist_ok=True)
    results = json.loads(record.read_text()) if record.exists() else {}
    for part in (part for part in PARTS if part in options.parts):
        if part == "capture":
            capture(options.size, whole / "dataset")
            capture(options.size // 2, quarter / "dataset")
        elif part == "truth":
            render_truth(options.size, whole / "truth", options.views)
        elif part == "blocks":
            results[part] = train(whole / "dataset", whole / "blocks.nerf", f"--seconds={options.seconds}")
            results[part] |= score(whole, part)
        elif part == "single":
            results[part] = train(
                whole / "dataset", whole / "single.nerf", f"--seconds={options.seconds}", "--blocks=off"
            )
            results[part] |= score(whole, part)
        elif part == "quarter":
            seconds = options.seconds * pixels_of(quarter / "dataset") / pixels_of(whole / "dataset")
            results[part] = train(quarter / "dataset", quarter / "blocks.nerf", f"--seconds={seconds}")
        else:
            results[part] = fly(whole, options.size)
        record.write_text(json.dumps(results))
    figures, missed = judged(results)
    print(json.dumps(figures | {"missed": missed}, indent=1))
    return not missed


if __name__ == "__main__":
    passed = main()
    sys.stdout.flush()
    os._exit(not passed)  # bpy can hang in a normal exit
