"""Photos or a video in, an upright dataset out."""

import os
import signal
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from nerfkiln.core.atomic import filling
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers.image_headers import PHOTO_SUFFIXES
from nerfkiln.datasets.readers.listing import some
from nerfkiln.datasets.writers.ply import write_points
from nerfkiln.datasets.writers.transforms import describe_views, write_json
from nerfkiln.poses.photos import Photo, Report, copy_photos
from nerfkiln.poses.upright import stand_upright
from nerfkiln.poses.video import extract_frames

_FEWEST_PHOTOS = 3
_ADVICE = "Take sharp photos of a still, textured subject, and move a small step sideways between them."


@dataclass(frozen=True)
class Outcome:
    photos: int
    placed: int
    error: float  # in pixels
    warnings: list[str]


def find_poses(source: Path, folder: Path, frames: int, threads: int | None, report: Report) -> Outcome:
    """Fill the new `folder` with images/, transforms.json and points3d.ply. A video gives at most `frames` images."""
    try:
        from nerfkiln.poses.solver import Solver
    except ImportError as error:
        raise KilnError(f"Finding poses needs pycolmap ({error}). Install it: pip install pycolmap") from error
    # That import took SIGTERM over, to print a stack and die. As an exception, it removes the half-made folder.
    signal.signal(signal.SIGTERM, signal.default_int_handler)

    def stage(start: float, end: float) -> Callable[[float], None]:
        return lambda fraction: report(start + (end - start) * fraction)

    warnings: list[str] = []
    with filling(folder) as dataset, tempfile.TemporaryDirectory(dir=dataset) as scratch:
        photos = _gather(source, dataset / "images", frames, warnings, stage(0, 0.05))
        solver = Solver(photos, Path(scratch), threads or os.cpu_count() or 1)
        solver.find_features(stage(0.05, 0.5))
        solver.pair(stage(0.5, 0.52))
        solver.match(stage(0.52, 0.75))
        solution = solver.map(stage(0.75, 1))
        if solution is None or len(solution.views) < _FEWEST_PHOTOS:
            raise KilnError(f"The {len(photos)} images of {source} could not be joined. {_ADVICE}")
        lost = {photo.path.name: photo for photo in photos}
        poses, points = stand_upright(np.array([view.pose for view in solution.views]), solution.points)
        cameras, files = [], []
        for view, pose in zip(solution.views, poses, strict=True):
            photo = lost.pop(view.image)
            cameras.append(view.lens.camera(pose, *photo.size))
            files.append({"file_path": f"images/{view.image}", "original": photo.origin})
        write_points(dataset / "points3d.ply", points, np.zeros_like(points), solution.colours)
        write_json(dataset / "transforms.json", {"ply_file_path": "points3d.ply", **describe_views(cameras, files)})
        for photo in lost.values():
            photo.path.unlink()
    if lost:
        names = some([photo.origin for photo in lost.values()])
        warnings.append(f"{len(lost)} images could not be placed, and are left out: {names}. {_ADVICE}")
    return Outcome(len(photos), len(cameras), solution.error, warnings)


def _gather(source: Path, folder: Path, frames: int, warnings: list[str], report: Report) -> list[Photo]:
    folder.mkdir()
    if source.is_dir():
        photos = copy_photos(source, folder, warnings, report)
    elif source.suffix.lower() in PHOTO_SUFFIXES:
        raise KilnError(f"{source} is one photo. Give the folder that holds all of them.")
    elif source.is_file():
        photos = extract_frames(source, folder, frames, report)
    else:
        raise KilnError(f"There is nothing at {source}. Give a folder of photos, or a video.")
    if len(photos) < _FEWEST_PHOTOS:
        raise KilnError(
            f"{source} gives {len(photos)} usable images. At least {_FEWEST_PHOTOS} are needed, and 30 or more are "
            f"better. {' '.join(warnings[:1])}".strip()
        )
    return photos
