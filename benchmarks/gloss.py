"""Trains with the shader and without it where there is only a part of what it needs, under one of Blender's HDRIs.

    .venv/bin/python -m benchmarks.gloss --work FOLDER [--asset ASSET.glb] [--hdri interior] [--samples 3e7]

With an asset, its capture is stripped to 8-bit pictures and poses, as photos would be. Without one, the subject is
chrome and car paint with a pane of partial alpha, fur and smoke, and its see-through pixels are scored apart too.
Scores are over the pixels that either picture covers. Captures in FOLDER are used again, and NAME.png there shows the
truth, the field alone and the default. It exits with 1 if the default is not the better.
"""

import argparse
import json
import os
import shutil
import sys
import time
from pathlib import Path

import numpy as np
import torch
from scipy import ndimage

from benchmarks import capture_scenes
from benchmarks.shots import set_scene
from blender_addon.capture import worker
from blender_addon.capture.job import CaptureJob
from blender_addon.capture.options import CaptureOptions
from nerfkiln import images, read_dataset
from nerfkiln.compute.runtime import Runtime
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.training import Trainer, TrainOptions

FIELD_FACTOR = 1.6  # a shader's point costs more than a sample, so the field alone needs more for the same time
PHOTOS = CaptureOptions(views=60, test_views=4, size=(200, 200), optics=False)
VEILED = CaptureOptions("SCENE", views=40, test_views=4, size=(160, 160), materials=True)


def capture_photos(asset: Path, hdri: str, folder: Path) -> None:
    whole = folder.with_name(f"{folder.name}-capture")
    set_scene(asset, hdri)
    worker.capture(CaptureJob(str(whole), PHOTOS))
    for split in ("test", "train"):
        shutil.copytree(whole / split, folder / split, dirs_exist_ok=True)
        listing = json.loads((whole / f"transforms_{split}.json").read_text())
        del listing["nerfkiln"]
        listing["frames"] = [
            {key: value for key, value in frame.items() if key == "file_path" or not key.endswith("_path")}
            for frame in listing["frames"]
        ]
        (folder / f"transforms_{split}.json").write_text(json.dumps(listing))


def capture_veiled(hdri: str, folder: Path) -> None:
    capture_scenes.veiled(set_scene(None, hdri))
    worker.capture(CaptureJob(str(folder), VEILED))


def trained_views(dataset: Dataset, options: TrainOptions, threads: int) -> tuple[np.ndarray, float]:
    """(views, height, width, 4) held-out pictures, and the processor's seconds from reading to the last step."""
    started = time.process_time()
    trainer = Trainer(dataset, options, Runtime(torch.device("cpu"), "fused", threads))
    while not trainer.done:
        trainer.advance(1)
    seconds, model = time.process_time() - started, trainer.model
    return np.array([model.encoding.to_display(model.render(frame.camera).rgba) for frame in dataset.test]), seconds


def on_white(rgba: np.ndarray) -> np.ndarray:
    return 1 + (rgba[..., :3] - 1) * rgba[..., 3:]


def scores(found: np.ndarray, truth: np.ndarray, dataset: Dataset) -> dict[str, float]:
    parts = {"psnr": np.maximum(found, truth)[..., 3] > 0.5}
    if marks := [images.read_linear(frame.base_normals)[..., 3] > 0.5 for frame in dataset.test if frame.base_normals]:
        is_solid = ndimage.binary_opening(marks, np.ones((1, 3, 3)))  # as in training
        parts |= {"solid": parts["psnr"] & is_solid, "see_through": parts["psnr"] & ~is_solid}
    errors = np.square(on_white(found) - on_white(truth)).mean(-1)
    return {name: round(float(-10 * np.log10(errors[part].mean())), 2) for name, part in parts.items()}


def main() -> bool:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--asset", type=Path)
    parser.add_argument("--hdri", default="courtyard")
    parser.add_argument("--samples", type=float, default=3e7, help="the budget; a shader's points count too")
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--work", type=lambda text: Path(text).resolve(), required=True)
    arguments = parser.parse_args()
    asset, hdri = arguments.asset, arguments.hdri
    folder = arguments.work / f"{asset.stem if asset else 'veiled'}-{hdri}"
    if not (folder / "transforms_train.json").exists():
        capture_photos(asset, hdri, folder) if asset else capture_veiled(hdri, folder)
    dataset = read_dataset(folder)
    rows, figures = [np.array([images.read_rgba(frame.image) for frame in dataset.test])], {}
    for shading, factor in (("off", FIELD_FACTOR), ("on", 1)):
        options = TrainOptions(samples=round(factor * arguments.samples), method_options={"shading": shading})
        found, seconds = trained_views(dataset, options, arguments.threads)
        rows.append(found)
        figures[shading] = scores(found, rows[0], dataset) | {"seconds": round(seconds, 1)}
    images.write_png(
        folder.with_name(f"{folder.name}.png"), np.vstack([np.hstack(list(on_white(row))) for row in rows])
    )
    print(json.dumps(figures), file=sys.stderr)  # Blender fills standard output
    return figures["on"]["psnr"] > figures["off"]["psnr"]


if __name__ == "__main__":
    os._exit(not main())  # bpy can hang in a normal exit
