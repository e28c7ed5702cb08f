"""The scene's view transform as a table. Blender applies none to what add-ons draw, so it is given a chart."""

import contextlib
import hashlib
import os
import time
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.colour import opaque
from nerfkiln.core.errors import KilnError

from ..capture.render.view_transform import measure_view_table
from ..link.home import home

SIZE = 32  # nodes along each channel
_STALL_SECONDS = 0.025  # a redraw or two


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
    """(SIZE, SIZE, SIZE, 4) display values, indexed by red, green and blue.

    Blender stalls at its first use of a transform, to read its files, so such a table is kept on disk.
    """
    facts = (SIZE, bpy.app.version, bpy.app.build_hash, _configuration(), settings_of(scene))
    path = home() / "view_tables" / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:20]}.rgba"
    with contextlib.suppress(OSError, ValueError):
        return np.frombuffer(path.read_bytes(), np.uint8).reshape(SIZE, SIZE, SIZE, 4) / np.float32(255)
    began = time.perf_counter()
    table = opaque(measure_view_table(scene, SIZE))
    if time.perf_counter() - began > _STALL_SECONDS:
        with contextlib.suppress(KilnError), replacing(path) as scratch:
            scratch.write_bytes(np.round(table * 255).astype(np.uint8).tobytes())
    return table


def _configuration() -> tuple[str, float | None]:
    """A studio's own OpenColorIO file, and when it last changed."""
    path = Path(os.environ.get("OCIO", ""))
    return str(path), path.stat().st_mtime if path.is_file() else None
