"""In a subject with fur, smoke or veils, finds the pixels that are *solid*: they show one opaque surface, and nothing
before it. The shader learns from those alone, and the field keeps its own colours for the rest.

No node is read. Cycles' depth pass has the first surface that a pixel meets, and its mist pass the mean distance of all
that the pixel shows, by how much each shows. They agree only where it is solid.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import box_corners

from .options import CaptureOptions
from .scene.stage import replace_world

_FAINTEST_SURFACE = 0.02  # the least alpha that counts as a first surface
# The mean may be off by so many pixel widths, and by this share of the change in depth from one pixel to the next.
_SAME_SURFACE, _SLOPE_SHARE = 0.7, 0.3
_LEAST_OPACITY = 0.9  # glass shows what stands behind it, as a veil does


@dataclass(frozen=True)
class PartlySolid(CaptureOptions):
    """Options with `materials`, for such a subject. The field's colours are shown too, so it needs ordinary views."""

    @property
    def serves_shader_alone(self) -> bool:
        return False


def mist_depth(cameras: Iterable[Camera], box: np.ndarray) -> float:
    """Well beyond the (2, 3) box. What smoke scatters away counts as lying there, so a little of it moves the mean."""
    return 2 * max(float(np.linalg.norm(box_corners(*box) - camera.position, axis=1).max()) for camera in cameras)


def switch_mist_on(scene: Any, layer: Any, depth: float) -> None:
    """Cycles prepares the world again after any change to it, so it is set only once."""
    layer.use_pass_mist, layer.pass_alpha_threshold = True, _FAINTEST_SURFACE
    if scene.world is None:
        replace_world(scene, "NeRF Kiln darkness").inputs["Strength"].default_value = 0
    mist = scene.world.mist_settings
    if (mist.start, mist.depth, mist.falloff) != (0, float(np.float32(depth)), "LINEAR"):
        mist.start, mist.depth, mist.falloff = 0, depth, "LINEAR"


def solid_pixels(depth: np.ndarray, distance: np.ndarray, opacity: np.ndarray, camera: Camera) -> np.ndarray:
    """(height, width) booleans, from the first surface's depth, the mean distance, and the share that is not glass."""
    mean = distance * camera.depth_per_length(camera.rays(camera.pixel_centres())[1])
    slope = np.zeros_like(depth)
    for axis in (0, 1):  # the gentler side, as the other may be an edge
        before, after = np.diff(depth, axis=axis, prepend=0), np.diff(depth, axis=axis, append=0)
        slope += np.minimum(np.abs(before), np.abs(after))
    allowed = _SAME_SURFACE * camera.pixel_width(depth) + _SLOPE_SHARE * slope
    return (depth > 0) & (np.abs(mean - depth) < allowed) & (opacity > _LEAST_OPACITY)
