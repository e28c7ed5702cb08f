"""What only a render tells: whether a scene is lit, and how noisy it is.

Every shard meters the same small trial views with the same seeds, so all of them decide alike.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from . import stage
from .plan import Shot

Glance: TypeAlias = Callable[[Shot], np.ndarray]  # (height, width, 4) premultiplied linear light, after exposure

_TRIALS = 4
_SIDE = 40  # pixels
# Light in the brightest hundredth of the subject.
_BLACK, _DIM = 0.01, 0.05
_GLOW = 0.25  # one pixel of this, and the darkness round it is meant
_TOE = 0.06  # below it, a display shows light about linearly
NOISY = 0.03  # of a display's range. Below it, training averages the noise away


def check_light(scene: Any, shots: list[Shot], has_light: bool, glance: Glance) -> list[str]:
    """Light a lampless scene that renders black, and return the warnings."""
    if scene.render.engine == stage.WORKBENCH:
        return []
    readings = []
    for shot in _trials(shots):
        rgba = glance(shot)
        shown = rgba[(rgba > 0).any(-1)]
        if len(shown):
            light = shown[:, :3].max(1) / shown[:, 3].clip(0.25)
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


def noise_level(shots: list[Shot], glance: Glance) -> float:
    """The standard deviation of the subject's pixels from one seed to another. A median keeps edges out of it."""
    differences = []
    for shot in _trials(shots):
        pair = np.stack([glance(shot), glance(replace(shot, index=-1 - shot.index))])
        first, second = np.log1p(pair[:, (pair[..., 3] > 0).all(0), :3].clip(0, 1) / _TOE) / np.log1p(1 / _TOE)
        differences.append(np.abs(first - second))
    gaps = np.concatenate(differences)
    return float(np.median(gaps)) / (0.6745 * 2**0.5) if len(gaps) else 0.0


def _trials(shots: list[Shot]) -> list[Shot]:
    training, trials = [shot for shot in shots if shot.split == "train"], []
    for index in sorted({(2 * part + 1) * len(training) // (2 * _TRIALS) for part in range(_TRIALS)}):
        camera = training[index].camera
        shrink = min(_SIDE / max(camera.width, camera.height), 1)
        size = (max(round(side * shrink), 4) for side in (camera.width, camera.height))
        trials.append(replace(training[index], camera=camera.resized(*size)))
    return trials
