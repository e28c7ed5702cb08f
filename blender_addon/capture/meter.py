"""A light meter. Only a render tells whether a scene is lit: glTF files bring suns of a few thousandths of a watt."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from . import stage
from .plan import Shot

_TRIALS = 6
_SIDE = 48  # pixels
# Linear light after exposure, in the brightest hundredth of the subject.
_BLACK, _DIM = 0.01, 0.05
_GLOW = 0.25  # one pixel of this, and the darkness round it is meant


def check_light(scene: Any, shots: list[Shot], has_light: bool, glance: Callable[[Shot], np.ndarray]) -> list[str]:
    """Light a lampless scene that renders black, and return the warnings. Every shard meters the same views."""
    if scene.render.engine == stage.WORKBENCH:
        return []
    training, readings = [shot for shot in shots if shot.split == "train"], []
    for shot in training[:: -(-len(training) // _TRIALS)]:
        shrink = min(_SIDE / max(shot.camera.width, shot.camera.height), 1)
        size = (max(round(side * shrink), 4) for side in (shot.camera.width, shot.camera.height))
        rgba = glance(replace(shot, camera=shot.camera.resized(*size)))
        shown = rgba[(rgba > 0).any(-1)]
        if len(shown):
            light = shown[:, :3].max(1) / shown[:, 3].clip(0.25) * 2**scene.view_settings.exposure
            readings.append((np.percentile(light, 99), light.max()))
            if readings[-1][0] >= _DIM:
                return []
    if not readings:
        return []
    level, peak = np.max(readings, 0)
    if has_light or level >= _BLACK or peak >= _GLOW:
        return ["The subject is very dark. If that is not meant, add light or raise the exposure."]
    stage.add_studio_light(scene)
    return ["The scene has no light to see by, so it was captured in a plain studio light. Add lights of your own."]
