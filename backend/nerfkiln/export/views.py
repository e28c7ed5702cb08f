"""Rendered views: as image files with their passes, as a video, or cut by depth into a multiplane image."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import write_json
from nerfkiln.core.geometry import box_corners, transform_points
from nerfkiln.core.progress import Report, silent
from nerfkiln.core.view import Picture, View
from nerfkiln.export.cameras import at_size, stereo_eye
from nerfkiln.export.video import write_video
from nerfkiln.images import write_exr, write_png
from nerfkiln.meshing.extent import NothingToExportError
from nerfkiln.model import Model

PASSES = ("colour", "alpha", "depth", "normals")

_LARGEST_CODE = 65535  # of a 16-bit PNG
_LEAST_CONVERGENCE = 10  # eye distances. Eyes that converge nearer than that cannot fuse the background
_BEYOND_BOUNDS = 8  # how much farther than its bounds an unbounded model's integer depth reaches

_FAINTEST_PLANE = 1 / 255  # alpha; a plane with no more than this would be all but clear in a PNG
_FAINTEST_PIXEL = _FAINTEST_PLANE / 4  # of the whole view; fainter ones are not rendered again for each plane
# The planes span the depths of the pixels that are this opaque, less a few strays at either end, with a little room.
_LEAST_ALPHA = 0.05
_DEPTH_PERCENTILES = (0.2, 99.8)
_DEPTH_MARGINS = (0.995, 1.005)


def write_views(
    model: Model,
    views: Sequence[View],
    folder: Path,
    passes: Sequence[str] = ("colour",),
    exr: bool = False,
    eye_distance: float = 0.0,
    report: Report = silent,
) -> None:
    """Colour goes to `folder` as 0000.png and so on, and each other pass to a folder of its name inside it.

    With an `eye_distance` above 0, in scene units, each view gives a stereo pair.
    """
    depth_step = _farthest(model, views) / _LARGEST_CODE
    if "depth" in passes and not exr:
        write_json(folder / "depth" / "scale.json", {"version": 1, "integer_depth_scale": depth_step})
    for index, eyes in enumerate(_pictures(model, views, "normals" in passes, eye_distance, report)):
        for suffix, picture in eyes.items():
            for name in passes:
                path = (folder if name == "colour" else folder / name) / f"{index:04d}{suffix}"
                if exr:
                    write_exr(path.with_suffix(".exr"), _as_floats(model, picture, name), half=name != "depth")
                else:
                    write_png(path.with_suffix(".png"), _as_codes(model, picture, name, depth_step))


def write_movie(
    model: Model,
    views: Sequence[View],
    path: Path,
    fps: float,
    background: float = 1.0,
    eye_distance: float = 0.0,
    look: Encoding | None = None,
    report: Report = silent,
) -> None:
    """Colour over a grey level, displayed by `look` or else as the training images were.

    The eyes lie side by side, or for a panorama left above right, as players expect.
    """
    first = views[0].camera
    views = [replace(view, camera=at_size(view.camera, first.width, first.height)) for view in views]

    def frames() -> Iterator[np.ndarray]:
        for eyes in _pictures(model, views, False, eye_distance, report):
            shown = [(look or model.encoding).to_display(picture.rgba) for picture in eyes.values()]
            rgba = np.concatenate(shown, 0 if first.projection == "equirectangular" else 1)
            yield rgba[..., :3] * rgba[..., 3:] + background * (1 - rgba[..., 3:])

    write_video(path, frames(), fps)


def _pictures(
    model: Model, views: Sequence[View], normals: bool, eye_distance: float, report: Report
) -> Iterator[dict[str, Picture]]:
    """For each view, its picture or its two eyes', by the suffix that Blender gives their files."""
    if eye_distance and any(view.camera.projection == "orthographic" for view in views):
        raise KilnError("An orthographic camera has no parallax. Use a perspective one for stereo.")
    for index, view in enumerate(views):
        eyes = {"": replace(view, options=replace(view.options, normals=normals))}
        if eye_distance:
            eyes = {suffix: _eye(model, eyes[""], side, eye_distance) for suffix, side in (("_L", -1), ("_R", 1))}
        yield {suffix: model.render_view(eye) for suffix, eye in eyes.items()}
        report((index + 1) / len(views))


def _eye(model: Model, view: View, side: int, eye_distance: float) -> View:
    """`side` is -1 for the left eye, and 1 for the right. They converge on the middle of the model."""
    offset = side * eye_distance / 2
    if view.camera.projection == "equirectangular":
        return replace(view, eye_offset=offset)
    distance = math.dist(transform_points(view.matrix, model.bounds.mean(0)), view.camera.position)
    return replace(view, camera=stereo_eye(view.camera, offset, max(distance, _LEAST_CONVERGENCE * eye_distance)))


def _as_floats(model: Model, picture: Picture, name: str) -> np.ndarray:
    """A pass as an EXR holds it."""
    if name == "colour":
        return model.encoding.to_linear(picture.rgba)
    if name == "normals":
        return np.where(picture.surface[..., None] > 0, np.asarray(picture.normals), 0)
    return picture.surface if name == "depth" else picture.rgba[..., 3]


def _as_codes(model: Model, picture: Picture, name: str, depth_step: float) -> np.ndarray:
    """A pass as a PNG holds it."""
    if name == "colour":
        return model.encoding.to_display(picture.rgba)
    values = _as_floats(model, picture, name)
    if name == "depth":
        codes = np.rint(values / depth_step)
        return np.where(codes <= _LARGEST_CODE, codes, 0).astype(np.uint16)
    return np.dstack([(values + 1) / 2, picture.surface > 0]) if name == "normals" else values


def _farthest(model: Model, views: Sequence[View]) -> float:
    """No view sees a greater depth than this."""
    box = box_corners(*model.bounds)
    depths = []
    for view in views:
        corners = transform_points(view.matrix, box)
        reach = np.linalg.norm(np.ptp(corners, axis=0)) * (_BEYOND_BOUNDS if model.unbounded else 1)
        depths.append(reach + math.dist(view.camera.position, corners.mean(0)))
    return float(max(depths))


def write_planes(model: Model, view: View, count: int, folder: Path, exr: bool, report: Report = silent) -> None:
    """Write plane_00 (the nearest) and so on, and planes.json, which says where each stands in the world."""
    camera = view.camera
    frame = np.array([[0, 1], [1, 1], [1, 0], [0, 0]]) * [camera.width, camera.height]
    entries = []
    for index, (depth, rgba) in enumerate(cut_planes(model, view, count)):
        path = folder / f"plane_{index:02d}.{'exr' if exr else 'png'}"
        if exr:
            write_exr(path, model.encoding.to_linear(rgba), half=True)
        else:
            write_png(path, model.encoding.to_display(rgba))
        corners = camera.unproject(frame, np.full(4, depth)).tolist()
        entries.append({"file": path.name, "depth": depth, "corners": corners, "used": _used_part(rgba[..., 3])})
        report((index + 1) / count)
    write_json(folder / "planes.json", {"version": 1, "planes": entries})


def _used_part(alpha: np.ndarray) -> list[float]:
    """Left, bottom, right and top of all that is not clear and a pixel more, as shares of the picture."""
    columns, rows = (np.flatnonzero((alpha[::-1] > 0).any(axis)) for axis in (0, 1))
    box = np.array([columns[0] - 1, rows[0] - 1, columns[-1] + 2, rows[-1] + 2]) / np.tile(alpha.shape[::-1], 2)
    return box.clip(0, 1).tolist()


def cut_planes(model: Model, view: View, count: int) -> Iterator[tuple[float, np.ndarray]]:
    """From near to far, each plane's z-depth and (h, w, 4) premultiplied colour. Empty planes are left out."""
    camera = view.camera
    if not camera.is_rectilinear:
        raise KilnError("Flat planes need a perspective or orthographic camera with no distortion. Choose another.")
    whole = model.render_view(view)
    shown = (whole.rgba[..., 3] > _LEAST_ALPHA) & (whole.depth > 0)
    if not shown.any():
        raise NothingToExportError("subject to this camera")
    near, far = np.percentile(whole.depth[shown], _DEPTH_PERCENTILES) * _DEPTH_MARGINS
    # Even steps of parallax. Odd entries are the planes, and even ones the cuts between them.
    steps = 2 * count + 1
    perspective = camera.projection == "perspective"
    depths = 1 / np.linspace(1 / near, 1 / far, steps) if perspective else np.linspace(near, far, steps)
    cuts = [0, *depths[2:-1:2], math.inf]

    rows, columns = np.nonzero(whole.rgba[..., 3] > _FAINTEST_PIXEL)
    for depth, start, end in zip(depths[1::2], cuts, cuts[1:], strict=False):
        slab = replace(view, near=start, far=end, antialias=False)
        rgba = np.zeros_like(whole.rgba)
        rgba[rows, columns] = model.render_view(slab, np.stack([columns, rows], -1)).rgba
        if rgba[..., 3].max() > _FAINTEST_PLANE:
            yield float(depth), rgba
