"""nerfstudio's layout: one transforms.json that names its splits."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.writers.ply import write_points
from nerfkiln.datasets.writers.source import Colour, Source
from nerfkiln.datasets.writers.transforms import describe_views, write_json

# It has an orthographic camera too, but rescales the scene without rescaling that.
PROJECTIONS = ("perspective", "fisheye", "equirectangular")

_DEPTH_UNITS = 1000  # it takes depth for millimetres


def write(source: Source, folder: Path) -> list[str]:
    codec, files, names = source.codec, [], {}
    for split, frames in source.splits.items():
        names[split] = [f"images/{split}_{index:04d}.png" for index in range(len(frames))]
        for frame, name in zip(frames, names[split], strict=True):
            paths, stem = {"file_path": name}, Path(name).stem
            codec.write_png(folder / name, source.picture(frame, frame.camera))
            if source.has_masks:  # every frame has one, or none does
                paths["mask_path"] = f"masks/{stem}.png"
                codec.write_png(folder / paths["mask_path"], codec.read_mask(frame) * np.uint8(255))
            if source.has_depth:
                paths["depth_file_path"] = f"depth/{stem}.npy"
                with replacing(folder / paths["depth_file_path"]) as scratch:
                    np.save(scratch, codec.read_depth(frame) * np.float32(_DEPTH_UNITS))
            files.append(paths)
    content: dict[str, Any] = describe_views([_in_its_units(frame.camera) for frame in source.frames], files)
    content.setdefault("camera_model", content["frames"][0].get("camera_model"))  # it reads this at the top alone
    held_out = names["test"] or names["val"]
    content |= {f"{split}_filenames": listed or held_out or names["train"][:1] for split, listed in names.items()}
    if len((cloud := source.cloud()).positions):
        content["ply_file_path"] = "points3d.ply"
        write_points(folder / "points3d.ply", cloud.positions, cloud.normals, cloud.colours)
    write_json(folder / "transforms.json", content)
    return [] if held_out else ["nerfstudio needs a test view and there is none, so the first training view stands in."]


def command(folder: Path, background: Colour | None) -> list[str | Path]:
    """The poses are known, and it would otherwise refine them. A random background makes alpha count."""
    options = ["--pipeline.model.camera-optimizer.mode", "off"]
    shades: dict[object, str] = {None: "random", (1, 1, 1): "white", (0, 0, 0): "black"}
    shade = shades.get(background and tuple(background), "last_sample")
    return ["ns-train", "nerfacto", "--data", folder, *options, "--pipeline.model.background-color", shade]


def _in_its_units(camera: Camera) -> Camera:
    """Its panoramas count pixels for each half turn, and ours for each radian."""
    if camera.projection == "equirectangular":
        return replace(camera, fx=camera.fx * math.pi, fy=camera.fy * math.pi)
    return camera
