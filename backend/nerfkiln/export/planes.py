"""A multiplane image: a view cut by depth into RGBA planes, which give that view again when laid over each other."""

import json
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.cameras import NO_DISTORTION, Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.progress import Report, silent
from nerfkiln.images import write_exr, write_png
from nerfkiln.meshing.extent import NothingThere
from nerfkiln.model import Model

_FAINT = 1 / 255
_EVERYTHING = 1e30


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
    with replacing(folder / "planes.json") as scratch:
        scratch.write_text(json.dumps({"version": 1, "planes": entries}, indent=1))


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
    shown = (whole.rgba[..., 3] > 0.05) & (whole.depth > 0)
    if not shown.any():
        raise NothingThere("subject to this camera")
    near, far = np.percentile(whole.depth[shown], [0.2, 99.8]) * [0.995, 1.005]
    # Even steps of parallax. Odd entries are the planes, and even ones the cuts between them.
    steps = 2 * count + 1
    perspective = camera.projection == "perspective"
    depths = 1 / np.linspace(1 / near, 1 / far, steps) if perspective else np.linspace(near, far, steps)
    cuts = [0, *depths[2:-1:2], _EVERYTHING]

    rows, columns = np.nonzero(whole.rgba[..., 3] > _FAINT / 4)
    for depth, start, end in zip(depths[1::2], cuts, cuts[1:], strict=False):
        rgba, slab = np.zeros_like(whole.rgba), replace(model.view(camera), near=start, far=end, antialias=False)
        rgba[rows, columns] = model.render_view(slab, np.stack([columns, rows], -1)).rgba
        if rgba[..., 3].max() > _FAINT:
            yield float(depth), rgba
