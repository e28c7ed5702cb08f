"""Small datasets that need no renderer."""

import json
from pathlib import Path

import numpy as np

from nerfkiln import images
from nerfkiln.core.colour import Encoding
from nerfkiln.images.ball import ball_cameras, ball_picture


def write_ball_dataset(folder, views=24, size=64, centre=(0, 0, 0), radius=1, paint=None, exposure=None, depth=False):
    """A ball coloured by its normals, as transforms files; every sixth view is held out.

    `paint(camera, rgba, index)` may change each picture. With `exposure`, it is a capture with linear light.
    """
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    splits = {"train": [], "test": []}
    for index, camera in enumerate(ball_cameras(views, size)):
        rgba, lengths = ball_picture(camera)
        rgba = rgba if paint is None else paint(camera, rgba, index)
        pose = camera.pose.copy()
        pose[:3, 3] = pose[:3, 3] * radius + centre
        frame = {"file_path": f"{index}.png", "transform_matrix": pose.tolist()}
        images.write_png(folder / frame["file_path"], rgba)
        if exposure is not None:
            light = Encoding().to_linear(np.dstack([rgba[..., :3] * rgba[..., 3:], rgba[..., 3]]))
            frame["linear_path"] = f"{index}.exr"
            images.write_exr(folder / frame["linear_path"], light * [*[2.0**-exposure] * 3, 1])
        if depth:
            frame["depth_file_path"] = f"{index}-depth.exr"
            ahead = -camera.rays(camera.pixel_centres())[1] @ camera.pose[:3, 2]
            images.write_exr(folder / frame["depth_file_path"], lengths * ahead * radius)
        splits["test" if index % 6 == 3 else "train"].append(frame)
    header = {"fl_x": camera.fx, "fl_y": camera.fy, "cx": camera.cx, "cy": camera.cy, "w": size, "h": size}
    if exposure is not None or depth:
        header["nerfkiln"] = {"version": 1, "exposure": exposure or 0, "depth_is_exact": depth}
    for split, frames in splits.items():
        (folder / f"transforms_{split}.json").write_text(json.dumps({**header, "frames": frames}))
    return folder
