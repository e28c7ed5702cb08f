"""Cycles' vector pass as optical flow. It holds no change of depth: this is scene flow as the camera sees it."""

from dataclasses import dataclass

import numpy as np

from nerfkiln.core.cameras import Camera

_LEAST_ALPHA = 0.5
_BOX_MARGIN = 2.0  # pixels


@dataclass(frozen=True, eq=False)
class FlowLimits:
    """Where the pass says nothing true, in one frame."""

    remeshed: np.ndarray  # (n, 2, 3) boxes round meshes whose vertices cannot be followed to the next frame
    is_first: bool
    is_last: bool


def optical_flow(
    vectors: np.ndarray, alpha: np.ndarray, depth: np.ndarray, camera: Camera, limits: FlowLimits
) -> tuple[np.ndarray, np.ndarray]:
    """Forward and backward, each (height, width, 3): pixels to the right and down, and 1 where they are known.

    The pass has Y up. Its X and Y lead to the frame before, and its Z and W lead here from the frame after.
    """
    is_known = (depth > 0) & (alpha > _LEAST_ALPHA)
    if len(limits.remeshed):
        places = camera.unproject(camera.pixel_centres()[is_known], depth[is_known])
        margin = _BOX_MARGIN * camera.pixel_width(depth[is_known])[:, None]
        is_clear = np.ones(len(places), bool)
        for low, high in limits.remeshed:
            is_clear &= ((places < low - margin) | (places > high + margin)).any(1)
        is_known[is_known] = is_clear

    def marked(shifts: np.ndarray, is_beyond: bool) -> np.ndarray:
        return np.dstack([shifts, np.ones_like(depth)]) * (is_known & (not is_beyond))[..., None]

    return marked(vectors[..., 2:] * (-1, 1), limits.is_last), marked(vectors[..., :2] * (1, -1), limits.is_first)
