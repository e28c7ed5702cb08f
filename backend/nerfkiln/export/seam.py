"""Whether an animation's last frame is its first again. If so, a loop must show only one of the two."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.geometry import farthest_points
from nerfkiln.model import Model

_USUAL_STEPS = 50  # from the first frame to the last, of a model that does not say
# The most by which the two ends of a closed loop differ, as a share of the change from either to its neighbour.
_TRUE_SLACK = 0.25
_LEARNED_SLACK = 0.6  # a field learns each end apart, with errors of its own
_GLANCES = 2
_GLANCE_PIXELS = 32  # along a side


def closes(model: Model, steps: int | None) -> bool:
    """`steps` lead from its first frame to its last."""
    step = 1 / (steps or _USUAL_STEPS)
    times = (0, step, 1 - step, 1)
    surface = model.carried_surface()
    if surface:
        poses = [surface.motion.at(time).vertices for time in times]
        # A figure that walks away closes too, if its stride does.
        if not (_ends_agree(poses, _TRUE_SLACK) or _ends_agree([pose - pose.mean(0) for pose in poses], _TRUE_SLACK)):
            return False
        if surface.is_whole:
            return True
    return _ends_agree([_glance(model.at(time)) for time in times], _LEARNED_SLACK)


def _ends_agree(states: Sequence[np.ndarray], slack: float) -> bool:
    """Of the first two frames and the last two."""
    first, second, penultimate, last = states
    usual = (np.abs(second - first).mean() + np.abs(last - penultimate).mean()) / 2
    return bool(np.abs(last - first).mean() <= slack * usual)


def _glance(model: Model) -> np.ndarray:
    """A few small pictures of all of it."""
    space, side = model.header.space, _GLANCE_PIXELS
    pictures = []
    for eye in model.viewpoints[farthest_points(model.viewpoints, _GLANCES)].astype(float):
        focal = side * max(float(np.linalg.norm(eye - space.centre)) / space.side, 0.5)
        camera = Camera(look_at(eye, space.centre), side, side, focal, focal, side / 2, side / 2)
        pictures.append(model.render_view(replace(model.view(camera), antialias=False)).rgba)
    return np.array(pictures)
