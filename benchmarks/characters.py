"""Presses Bake on an animation under an HDRI, and on one still frame of it, and scores both against Cycles.

    .venv/bin/python -m benchmarks.characters ASSET.glb|creature --work FOLDER [--only truth still animation score]

The animation is frames 1 to 48. The truth is four new views of a frame that no training view shows, four more of a time
between frames for which the model has no key, and the outline in every frame. All is kept in a folder within FOLDER.
What is there is not made again, but for a bake that --only names. There, sheet.png has the truth above each model, and
frames.png the animation's every frame. It exits with 1 if a figure misses its target.
"""

import argparse
import json
import os
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from scipy import ndimage

from benchmarks import shots
from benchmarks.scenes.creature import add_creature
from nerfkiln import images, load_model
from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.model import Model
from nerfkiln.model.files import read_model_file

PARTS = ("truth", "still", "animation", "score")
FRAMES = range(1, 49)
FRAME, BETWEEN = 21, 21.75  # the script checks that training saw neither, and that no key lies near the second
OUTLINE_SIZE, OUTLINE_SAMPLES = 320, 4
LEAST_GAP = 0.02  # frames
MOVED = 0.1  # of white: a pixel that differs by more between those two times has moved

# The targets
MOST_BELOW_STILL = 2.0  # dB
MOST_STRAY_PIXELS = 2  # in any frame: missing or added, and over a pixel away from the other's outline
LEAST_OVER_FROZEN = 6.0  # dB on the pixels that have moved, over the same model held at FRAME
MOST_SECONDS_OF_TRAINING = 185
MOST_MEGABYTES = 10


def set_scene(asset: str, hdri: str) -> Any:
    scene = shots.set_scene(None if asset == "creature" else Path(asset), hdri)
    if asset == "creature":
        add_creature(scene)
    scene.frame_start, scene.frame_end = FRAMES[0], FRAMES[-1]
    scene.frame_set(FRAME)
    return scene


def time_of(frame: float) -> float:
    return (frame - FRAMES[0]) / (FRAMES[-1] - FRAMES[0])


def cameras_at(scene: Any, frame: int) -> list[Camera]:
    scene.frame_set(frame)
    return shots.new_cameras(scene)


def true_views(scene: Any, work: Path) -> dict[float, list[tuple[Camera, np.ndarray]]]:
    """For FRAME and for BETWEEN, through the same cameras."""
    cameras, views = cameras_at(scene, FRAME), {}
    for frame in (FRAME, BETWEEN):
        scene.frame_set(int(frame), subframe=frame % 1)
        paths = [work / "truth" / f"{frame}-{index}.png" for index in range(len(cameras))]
        views[frame] = [(each, shots.true_view(scene, each, path)) for each, path in zip(cameras, paths, strict=True)]
    return views


def true_outlines(scene: Any, work: Path) -> list[tuple[Camera, np.ndarray]]:
    """For each frame, from one of the four sides in turn. This takes the scene's world away, which is slow to load."""
    outlines, scene.world = [], None
    for frame in FRAMES:
        camera = cameras_at(scene, frame)[frame % len(shots.EYES)].resized(OUTLINE_SIZE, OUTLINE_SIZE)
        rgba = shots.true_view(scene, camera, work / "truth" / f"outline-{frame}.png", OUTLINE_SAMPLES, denoise=False)
        outlines.append((camera, rgba[..., 3] > 0.5))
    return outlines


def bake(scene: Any, span: str, work: Path) -> None:
    """Leaves the model in `work`, and beside it a note of its dataset's times."""
    scene.frame_set(FRAME)
    scene.nerfkiln.folder, scene.nerfkiln.animate = tempfile.mkdtemp(dir=work), span == "animation"
    started = time.perf_counter()
    bpy.ops.nerfkiln.bake()
    seconds, baked = time.perf_counter() - started, next(obj.nerfkiln for obj in scene.objects if obj.nerfkiln.model)
    times = [frame.camera.time for frame in read_dataset(Path(bpy.path.abspath(baked.dataset))).train]
    (work / f"{span}.json").write_text(json.dumps({"seconds": round(seconds), "times": times}))
    shutil.copy(bpy.path.abspath(baked.model), work / f"{span}.nerf")


def pictures(model: Model, frame: float, cameras: list[Camera]) -> np.ndarray:
    """(views, height, width, 4)"""
    return np.array(
        [model.encoding.to_display(model.render(replace(each, time=time_of(frame))).rgba) for each in cameras]
    )


def on_white(rgba: np.ndarray) -> np.ndarray:
    return 1 + (rgba[..., :3] - 1) * rgba[..., 3:]


def psnr(truth: np.ndarray, found: np.ndarray, where: np.ndarray | None = None) -> float:
    """The views' mean over the pixels that either covers, or else that of all the pixels `where`."""
    errors, covered = np.square(on_white(truth) - on_white(found)).mean(-1), np.maximum(truth, found)[..., 3] > 0.5
    means = errors.mean((1, 2), where=covered) if where is None else errors[where].mean()
    return round(float(np.mean(-10 * np.log10(means))), 2)


def stray_pixels(truth: np.ndarray, found: np.ndarray) -> int:
    return sum(int((a & ~ndimage.maximum_filter(b, 3)).sum()) for a, b in ((truth, found), (found, truth)))


def score(scene: Any, work: Path) -> bool:
    views, outlines = true_views(scene, work), true_outlines(scene, work)
    cameras = [camera for camera, _ in views[FRAME]]
    at_frame, between = (np.array([rgba for _, rgba in views[frame]]) for frame in (FRAME, BETWEEN))
    still, model = load_model(work / "still.nerf"), load_model(work / "animation.nerf")
    of_still, of_frame, of_between = (
        pictures(*each, cameras) for each in ((still, FRAME), (model, FRAME), (model, BETWEEN))
    )
    rows = (at_frame, of_still, of_frame, between, of_between)
    images.write_png(work / "sheet.png", np.vstack([np.hstack(on_white(row)) for row in rows]))
    frames = np.concatenate(
        [pictures(model, frame, [camera]) for frame, (camera, _) in zip(FRAMES, outlines, strict=True)]
    )
    images.write_png(work / "frames.png", np.vstack([np.hstack(row) for row in np.split(on_white(frames), 6)]))

    def frames_from(frame: float, times: Any) -> float:
        return float(np.abs(np.array(times) - time_of(frame)).min() * (len(FRAMES) - 1))

    note, surface = json.loads((work / "animation.json").read_text()), model.carried_surface()
    moved = np.abs(on_white(between) - on_white(at_frame)).max(-1) > MOVED
    training = read_model_file(work / "animation.nerf", with_training=True).training
    assert surface and training
    figures: dict[str, float] = {
        "still": psnr(at_frame, of_still),
        "frame": psnr(at_frame, of_frame),
        "between": psnr(between, of_between),
        "moved": psnr(between, of_between, moved),
        "frozen": psnr(between, of_frame, moved),
        "stray_pixels": max(
            stray_pixels(truth, rgba[..., 3] > 0.5) for (_, truth), rgba in zip(outlines, frames, strict=True)
        ),
        "frames_from_a_view": round(min(frames_from(each, note["times"]) for each in (FRAME, BETWEEN)), 2),
        "frames_from_a_key": round(frames_from(BETWEEN, surface.motion.times), 2),
        "seconds_of_training": round(training.fields["clock"]["seconds"]),
        "seconds": note["seconds"],
        "megabytes": round((work / "animation.nerf").stat().st_size / 1e6, 1),
    }
    targets = {
        "near the still": min(figures["frame"], figures["between"]) >= figures["still"] - MOST_BELOW_STILL,
        "moves": figures["moved"] >= figures["frozen"] + LEAST_OVER_FROZEN,
        "whole": figures["stray_pixels"] <= MOST_STRAY_PIXELS,
        "unseen": min(figures["frames_from_a_view"], figures["frames_from_a_key"]) >= LEAST_GAP,
        "quick": figures["seconds_of_training"] <= MOST_SECONDS_OF_TRAINING,
        "small": figures["megabytes"] <= MOST_MEGABYTES,
    }
    print(json.dumps(figures | {"missed": [name for name, is_met in targets.items() if not is_met]}))
    return all(targets.values())


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("asset", help='a glTF file, or "creature"')
    parser.add_argument("--hdri", default="courtyard")
    parser.add_argument("--work", type=lambda text: Path(text).resolve(), required=True)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=())
    options = parser.parse_args()
    work = options.work / f"{Path(options.asset).stem}-{options.hdri}"
    work.mkdir(parents=True, exist_ok=True)
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    bpy.ops.preferences.addon_enable(module="blender_addon")
    for part in options.only or [each for each in PARTS if not (work / f"{each}.nerf").exists()]:
        scene = set_scene(options.asset, options.hdri)
        if part == "truth":
            true_views(scene, work)
            true_outlines(scene, work)
        elif part != "score":
            bake(scene, part, work)
        elif not score(scene, work):
            return False
    return True


if __name__ == "__main__":
    passed = main()
    sys.stdout.flush()
    os._exit(not passed)  # bpy can hang in a normal exit
