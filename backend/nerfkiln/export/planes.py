"""A multiplane image: a view cut by depth into RGBA planes, which give that view again when laid over each other."""

import math
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.core.cameras import NO_DISTORTION, Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import write_json
from nerfkiln.core.progress import Report, silent
from nerfkiln.images import write_exr, write_png
from nerfkiln.meshing.extent import NothingToExportError
from nerfkiln.model import Model

_FAINTEST_PLANE = 1 / 255  # alpha; a plane with no more than this would be all but clear in a PNG
_FAINTEST_PIXEL = _FAINTEST_PLANE / 4  # of the whole view; fainter ones are not rendered again for each plane
# The planes span the depths of the pixels that are this opaque, less a few strays at either end, with a little room.
_LEAST_ALPHA = 0.05
_DEPTH_PERCENTILES = (0.2, 99.8)
_DEPTH_MARGINS = (0.995, 1.005)


def write_planes(model: Model, camera: Camera, count: int, folder: Path, exr: bool, report: Report = silent) -> None:
    """Write plane_00 (the nearest) and so on, and planes.json, which says where each stands in the world."""
    frame = np.array([[0, 1], [1, 1], [1, 0], [0, 0]]) * [camera.width, camera.height]
    entries = []
    for index, (depth, rgba) in enumerate(cut_planes(model, camera, count)):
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


def cut_planes(model: Model, camera: Camera, count: int) -> Iterator[tuple[float, np.ndarray]]:
    """From near to far, each plane's z-depth and (h, w, 4) premultiplied colour. Empty planes are left out."""
    if not camera.has_z_depth or camera.distortion != NO_DISTORTION:
        raise KilnError("Flat planes need a perspective or orthographic camera with no distortion. Choose another.")
    whole = model.render(camera)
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
        slab = replace(model.view(camera), near=start, far=end, antialias=False)
        rgba = np.zeros_like(whole.rgba)
        rgba[rows, columns] = model.render_view(slab, np.stack([columns, rows], -1)).rgba
        if rgba[..., 3].max() > _FAINTEST_PLANE:
            yield float(depth), rgba
