"""The scene's view transform, measured by having Blender apply it."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.colour import Encoding, linear_to_srgb, view_table_inputs

from . import pixels


def set_file_format(scene: Any, file_format: str, depth: str) -> None:
    settings = scene.render.image_settings
    if hasattr(settings, "media_type"):
        settings.media_type = "IMAGE" if file_format == "PNG" else "MULTI_LAYER_IMAGE"
    settings.file_format, settings.color_mode, settings.color_depth = file_format, "RGBA", depth
    settings.color_management = "FOLLOW_SCENE"
    settings.exr_codec, settings.compression = "NONE", 15


def measure_encoding(scene: Any, scratch: Path, size: int = 48) -> Encoding:
    """It covers the look, gamma, curves, white balance and display as well, and changes the scene's file format."""
    exposure, light = scene.view_settings.exposure, view_table_inputs(size)
    chart = np.ones((size, size**2, 4), np.float32)
    chart[..., :3] = light.reshape(size, -1, 3) / 2**exposure
    image: Any = bpy.data.images.new("NeRF Kiln chart", size**2, size, alpha=True, float_buffer=True)
    image.pixels.foreach_set(chart[::-1].ravel())
    set_file_format(scene, "PNG", "16")
    image.save_render(str(scratch / "chart.png"), scene=scene)
    bpy.data.images.remove(image)
    table = pixels.read(scratch / "chart.png")[..., :3].reshape(light.shape)
    is_srgb = np.abs(table - linear_to_srgb(light).clip(0, 1)).max() < 1e-3
    return Encoding(linear=True, exposure=exposure, view_table=None if is_srgb else table)


def describe(scene: Any) -> dict[str, Any]:
    view = scene.view_settings
    display = scene.display_settings.display_device
    return {"display": display, "view_transform": view.view_transform, "look": view.look, "gamma": view.gamma}
