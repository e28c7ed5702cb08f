"""The scene's view transform as a table. Blender applies none to what add-ons draw, so it is given a chart."""

import contextlib
import hashlib
import os
import tempfile
import time
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.colour import view_table_inputs
from nerfkiln.core.errors import KilnError

from ..link.home import home

SIZE = 32
_TARGA_HEADER_BYTES = 18
_STALL_SECONDS = 0.025


def settings_of(scene: Any) -> Hashable:
    """All that the table depends on. Exposure is applied before it, unless there are curves."""
    view = scene.view_settings
    balance = view.use_white_balance and (view.white_balance_temperature, view.white_balance_tint)
    curves: Hashable = None
    if view.use_curve_mapping:
        mapping = view.curve_mapping
        points = tuple(tuple(point.location) for curve in mapping.curves for point in curve.points)
        curves = (points, tuple(mapping.black_level), tuple(mapping.white_level), view.exposure)
    space = getattr(getattr(bpy.data, "colorspace", None), "working_space", None)  # since Blender 5
    return space, scene.display_settings.display_device, view.view_transform, view.look, view.gamma, balance, curves


def find(scene: Any) -> np.ndarray:
    """As `measure`. Blender stalls at its first use of a transform, to read its files, so such a table is kept."""
    facts = (SIZE, bpy.app.version, bpy.app.build_hash, _configuration(), settings_of(scene))
    path = home() / "view_tables" / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:20]}.rgba"
    with contextlib.suppress(OSError, ValueError):
        return np.frombuffer(path.read_bytes(), np.uint8).reshape(SIZE, SIZE, SIZE, 4) / np.float32(255)
    began = time.perf_counter()
    table = measure(scene)
    if time.perf_counter() - began > _STALL_SECONDS:
        with contextlib.suppress(KilnError), replacing(path) as scratch:
            scratch.write_bytes(np.round(table * 255).astype(np.uint8).tobytes())
    return table


def measure(scene: Any) -> np.ndarray:
    """(SIZE, SIZE, SIZE, 4) display values at `view_table_inputs`, indexed by red, green and blue."""
    chart = np.ones((SIZE, SIZE, SIZE, 4), np.float32)
    chart[..., :3] = view_table_inputs(SIZE) / 2**scene.view_settings.exposure
    image: Any = bpy.data.images.new("NeRF Kiln chart", SIZE**2, SIZE, float_buffer=True)
    copy = scene.copy()
    try:
        image.pixels.foreach_set(chart.ravel())
        output = copy.render.image_settings
        if hasattr(output, "media_type"):
            output.media_type = "IMAGE"
        output.file_format, output.color_mode, output.color_management = "TARGA_RAW", "RGB", "FOLLOW_SCENE"
        copy.render.dither_intensity = 0
        with tempfile.TemporaryDirectory(prefix="nerfkiln-") as folder:
            path = Path(folder) / "chart.tga"
            image.save_render(str(path), scene=copy)
            blue_green_red = np.frombuffer(path.read_bytes(), np.uint8, 3 * SIZE**3, _TARGA_HEADER_BYTES)
    finally:
        bpy.data.scenes.remove(copy)
        bpy.data.images.remove(image)
    chart[..., :3] = blue_green_red.reshape(SIZE, SIZE, SIZE, 3)[..., ::-1] / 255
    return chart


def _configuration() -> tuple[str, float | None]:
    """A studio's own OpenColorIO file, and when it last changed."""
    path = Path(os.environ.get("OCIO", ""))
    return str(path), path.stat().st_mtime if path.is_file() else None
