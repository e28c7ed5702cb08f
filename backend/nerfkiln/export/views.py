"""Rendered views and their passes, as image files or a video."""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.progress import Report, silent
from nerfkiln.core.view import Picture
from nerfkiln.export import shots
from nerfkiln.export.video import write_video
from nerfkiln.images import write_exr, write_png
from nerfkiln.model import Model

PASSES = ("colour", "alpha", "depth", "normals")

_LARGEST_CODE = 65535
_BEYOND_BOUNDS = 8  # how much farther than its bounds an unbounded model's integer depth reaches


@dataclass(frozen=True)
class Stereo:
    separation: float  # between the eyes, in scene units
    convergence: float | None = None  # the depth that lies on the screen; by default the model's distance


def write_views(
    model: Model,
    cameras: Sequence[Camera],
    folder: Path,
    passes: Sequence[str] = ("colour",),
    exr: bool = False,
    stereo: Stereo | None = None,
    report: Report = silent,
) -> None:
    """Colour goes to `folder` as 0000.png and so on, and each other pass to a folder of its name inside it."""
    depth_step = _farthest(model, cameras) / _LARGEST_CODE
    if "depth" in passes and not exr:
        with replacing(folder / "depth" / "scale.json") as scratch:
            scratch.write_text(json.dumps({"version": 1, "integer_depth_scale": depth_step}))
    for index, eyes in enumerate(_pictures(model, cameras, "normals" in passes, stereo, report)):
        for suffix, picture in eyes.items():
            for name in passes:
                path = (folder if name == "colour" else folder / name) / f"{index:04d}{suffix}"
                if exr:
                    write_exr(path.with_suffix(".exr"), _as_floats(model, picture, name), half=name != "depth")
                else:
                    write_png(path.with_suffix(".png"), _as_codes(model, picture, name, depth_step))


def write_movie(
    model: Model,
    cameras: Sequence[Camera],
    path: Path,
    fps: float,
    background: float = 1.0,
    stereo: Stereo | None = None,
    report: Report = silent,
) -> None:
    """Colour over a grey level. The eyes lie side by side, or for a panorama left above right, as players expect."""
    first = cameras[0]
    cameras = [shots.at_size(camera, first.width, first.height) for camera in cameras]

    def frames() -> Iterator[np.ndarray]:
        for eyes in _pictures(model, cameras, False, stereo, report):
            shown = [model.encoding.to_display(picture.rgba) for picture in eyes.values()]
            rgba = np.concatenate(shown, 0 if first.projection == "equirectangular" else 1)
            yield rgba[..., :3] * rgba[..., 3:] + background * (1 - rgba[..., 3:])

    write_video(path, frames(), fps)


def _pictures(
    model: Model, cameras: Sequence[Camera], normals: bool, stereo: Stereo | None, report: Report
) -> Iterator[dict[str, Picture]]:
    """For each camera, its picture or its two eyes', by the suffix that Blender gives their files."""
    if stereo and any(camera.projection == "orthographic" for camera in cameras):
        raise KilnError("An orthographic camera has no parallax. Use a perspective one for stereo.")
    for index, camera in enumerate(cameras):
        if stereo:
            yield {name: _eye(model, camera, side, stereo, normals) for name, side in (("_L", -1), ("_R", 1))}
        else:
            yield {"": model.render(camera, normals=normals)}
        report((index + 1) / len(cameras))


def _eye(model: Model, camera: Camera, side: int, stereo: Stereo, normals: bool) -> Picture:
    offset = side * stereo.separation / 2
    if camera.projection != "equirectangular":
        distance = max(float(np.linalg.norm(model.bounds.mean(0) - camera.position)), 10 * stereo.separation)
        return model.render(shots.eye(camera, offset, stereo.convergence or distance), normals=normals)
    return model.render_view(replace(model.view(camera, normals), eye_offset=offset))


def _as_floats(model: Model, picture: Picture, name: str) -> np.ndarray:
    if name == "colour":
        return model.encoding.to_linear(picture.rgba)
    if name == "normals":
        return np.where(picture.surface[..., None] > 0, np.asarray(picture.normals), 0)
    return picture.surface if name == "depth" else picture.rgba[..., 3]


def _as_codes(model: Model, picture: Picture, name: str, depth_step: float) -> np.ndarray:
    if name == "colour":
        return model.encoding.to_display(picture.rgba)
    values = _as_floats(model, picture, name)
    if name == "depth":
        codes = np.rint(values / depth_step)
        return np.where(codes <= _LARGEST_CODE, codes, 0).astype(np.uint16)
    return np.dstack([(values + 1) / 2, picture.surface > 0]) if name == "normals" else values


def _farthest(model: Model, cameras: Sequence[Camera]) -> float:
    low, high = model.bounds
    reach = np.linalg.norm(high - low) * (_BEYOND_BOUNDS if model.unbounded else 1)
    return float(reach + max(np.linalg.norm(camera.position - (low + high) / 2) for camera in cameras))
