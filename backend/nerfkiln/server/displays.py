"""What a preview can show, as premultiplied linear colour. All but "colour" are meant to bypass the view transform."""

import numpy as np

from nerfkiln.core.colour import srgb_to_linear
from nerfkiln.core.view import Picture

_HEAT = np.array([(0, 0, 0), (0.3, 0.05, 0.45), (0.8, 0.2, 0.3), (1, 0.6, 0.1), (1, 1, 0.7)])
_HOTTEST_ERROR = 0.25
_BACKDROP = 0.25  # the grey behind both halves of a wipe


def depth_picture(traced: Picture, nearest: float, farthest: float) -> np.ndarray:
    share = np.clip((traced.depth - nearest) / max(farthest - nearest, 1e-20), 0, 1)
    return _premultiplied(np.repeat(1 - 0.9 * share[..., None], 3, -1), traced.rgba[..., 3:])


def normals_picture(traced: Picture) -> np.ndarray:
    assert traced.normals is not None
    return _premultiplied(0.5 + 0.5 * traced.normals, traced.rgba[..., 3:])


def over(display: np.ndarray, backdrop: float) -> np.ndarray:
    """(h, w, 4) straight display values on a grey, as (h, w, 3)."""
    return display[..., :3] * display[..., 3:] + backdrop * (1 - display[..., 3:])


def wipe_picture(display: np.ndarray) -> np.ndarray:
    return _premultiplied(over(display, _BACKDROP), np.ones_like(display[..., 3:]))


def error_picture(render: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """A heat map of two (h, w, 4) straight display pictures, each on white, as scores are taken."""
    heat = np.abs(over(render, 1) - over(truth, 1)).mean(-1) / _HOTTEST_ERROR
    colour = np.stack([np.interp(heat, np.linspace(0, 1, len(_HEAT)), channel) for channel in _HEAT.T], -1)
    return _premultiplied(colour, np.ones_like(render[..., 3:]))


def _premultiplied(display: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    return np.concatenate([srgb_to_linear(display) * alpha, alpha], -1)
