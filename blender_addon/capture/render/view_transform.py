"""The scene's view transform as a table, measured by having Blender save a chart of known colours through it.

That covers the look, gamma, curves, white balance and display too, under any OpenColorIO configuration.
"""

import tempfile
from pathlib import Path
from typing import Any, Literal

import bpy
import numpy as np

from nerfkiln.core.colour import Encoding, linear_to_srgb, view_table_inputs

_DATASET_TABLE_SIZE = 48  # nodes along each axis: on average, interpolation is then within one 8-bit step
_SRGB_TOLERANCE = 1e-3  # a quarter of an 8-bit step. A transform that is as near to sRGB needs no table
_PNG_COMPRESSION = 15  # percent, Blender's default
_TARGA_HEADER_BYTES = 18


def set_file_format(scene: Any, file_format: str, depth: str) -> None:
    """Of RGBA files that `save_render` writes through the scene's own colour management."""
    settings = scene.render.image_settings
    if hasattr(settings, "media_type"):  # since Blender 5
        settings.media_type = "MULTI_LAYER_IMAGE" if file_format == "OPEN_EXR_MULTILAYER" else "IMAGE"
    settings.file_format = file_format
    settings.color_mode = "RGBA"
    settings.color_depth = depth
    settings.color_management = "FOLLOW_SCENE"
    settings.exr_codec = "NONE"  # these are scratch files
    settings.compression = _PNG_COMPRESSION


def measure_view_table(scene: Any, size: int, bits: Literal[8, 16] = 8) -> np.ndarray:
    """(size, size, size, 3) display values in 0-1 at `view_table_inputs`. The scene is left as it was.

    8 bits are enough for the viewport, and go through a raw Targa file, which is quick and needs no decoder.
    """
    chart = np.ones((size, size, size, 4), np.float32)
    chart[..., :3] = view_table_inputs(size) / 2**scene.view_settings.exposure
    image: Any = bpy.data.images.new("NeRF Kiln chart", size**2, size, alpha=True, float_buffer=True)
    copy = scene.copy()
    try:
        image.pixels.foreach_set(chart.ravel())
        copy.render.dither_intensity = 0
        set_file_format(copy, "TARGA_RAW" if bits == 8 else "PNG", str(bits))
        with tempfile.TemporaryDirectory(prefix="nerfkiln-") as folder:
            path = Path(folder, "chart.tga" if bits == 8 else "chart.png")
            image.save_render(str(path), scene=copy)
            return _read_chart(path, size).reshape(size, size, size, 3)
    finally:
        bpy.data.scenes.remove(copy)
        bpy.data.images.remove(image)


def measure_encoding(scene: Any) -> Encoding:
    """How a capture's linear light becomes its PNGs."""
    table = measure_view_table(scene, _DATASET_TABLE_SIZE, bits=16)
    srgb = linear_to_srgb(view_table_inputs(_DATASET_TABLE_SIZE)).clip(0, 1)
    is_srgb = np.abs(table - srgb).max() < _SRGB_TOLERANCE
    return Encoding(linear=True, exposure=scene.view_settings.exposure, view_table=None if is_srgb else table)


def _read_chart(path: Path, size: int) -> np.ndarray:
    """RGB in the order of Blender's pixels, whose rows run from the bottom up, as Targa's do."""
    if path.suffix == ".tga":
        blue_green_red_alpha = np.frombuffer(path.read_bytes(), np.uint8, 4 * size**3, _TARGA_HEADER_BYTES)
        return blue_green_red_alpha.reshape(-1, 4)[:, 2::-1] / np.float32(255)
    from .. import pixels  # it loads OpenImageIO, which the viewport does without

    return pixels.read(path)[::-1, :, :3]
