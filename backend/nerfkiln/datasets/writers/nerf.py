"""The layout of the original NeRF's synthetic scenes. Its loader knows one centred lens, and depths from 2 to 6."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.writers.pinholes import uniform
from nerfkiln.datasets.writers.ply import write_points
from nerfkiln.datasets.writers.source import Colour, Source
from nerfkiln.datasets.writers.transforms import describe_move, describe_views, write_json

PROJECTIONS = ("perspective", "fisheye")

_NEAR, _FAR = 2.0, 6.0
_HALF_BOX = 1.5  # nerfstudio and instant-ngp assume it of this layout


def write(source: Source, folder: Path) -> list[str]:
    cameras = dict(zip(source.frames, uniform([frame.camera for frame in source.frames]), strict=True))
    centre, points = source.placement()
    depths = [cameras[frame].project(points)[1] for frame in source.dataset.train]
    nearest, farthest = min(depth.min() for depth in depths), max(depth.max() for depth in depths)
    scale = min(
        (_NEAR + _FAR) / (max(nearest, 0) + farthest), _FAR / farthest, _HALF_BOX / np.abs(points - centre).max()
    )
    listed = {}
    for split, frames in source.splits.items():
        listed[split] = [(f"./{split}/r_{index:04d}", cameras[frame]) for index, frame in enumerate(frames)]
        for frame, (name, camera) in zip(frames, listed[split], strict=True):
            source.codec.write_png(folder / f"{name}.png", source.picture(frame, camera, always_alpha=True))
    if source.has_depth:
        cloud = source.cloud()
        write_points(folder / "points3d.ply", (cloud.positions - centre) * scale, cloud.normals, cloud.colours)
    for split in reversed(listed):  # the loader needs all three
        views = listed[split] or listed["test"] or listed["val"] or listed["train"][:1]
        content = describe_views([_moved(c, centre, scale) for _, c in views], [{"file_path": n} for n, _ in views])
        write_json(folder / f"transforms_{split}.json", {**describe_move(centre, scale), **content})
    warnings = []
    if any(camera is not frame.camera for frame, camera in cameras.items()):
        warnings.append("NeRF knows only one centred lens, so its images were resampled to that.")
    if nearest * scale < _NEAR * (1 - 1e-6):
        warnings.append("NeRF sees only depths from 2 to 6, and part of the subject is nearer. Move the cameras back.")
    if not (listed["test"] or listed["val"]):
        warnings.append("NeRF needs a test view and there is none, so the first training view stands in.")
    if source.has_masks:
        warnings.append("NeRF knows no masks, so they were left out.")
    return warnings


def command(folder: Path, background: Colour | None) -> list[str | Path]:
    options = "--dataset_type blender --white_bkgd --use_viewdirs --no_batching --N_importance 128 --testskip 1"
    return ["python", "run_nerf.py", "--expname", "kiln", "--datadir", folder, *options.split()]


def _moved(camera: Camera, centre: np.ndarray, scale: float) -> Camera:
    pose = camera.pose.copy()
    pose[:3, 3] = (camera.position - centre) * scale
    return replace(camera, pose=pose)
