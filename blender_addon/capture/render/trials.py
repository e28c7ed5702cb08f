"""What only a render tells: whether a scene is lit, and how noisy it is.

Every shard renders the same small trial views with the same seeds, so all of them decide alike.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from nerfkiln.core.colour import TONE_TOE

from ..rigs.plan import Shot, evenly_among
from ..scene import stage
from .renderer import ViewRenderer

_TRIAL_VIEWS = 4  # spread over the rig, so that a lit side is found
_TRIAL_SIDE = 40  # pixels: a hundredth of the work of a default view
_SMALLEST_SIDE = 4  # Blender's limit

# Levels of linear light after exposure. A picture's level is that of its brightest hundredth.
_BLACK_LEVEL = 0.01  # 25 of 255 in sRGB
_DIM_LEVEL = 0.05  # 63 of 255
_GLOW_LEVEL = 0.25  # one pixel this bright shows that the darkness round it is meant
_LEAST_ALPHA = 0.25  # dividing by less would make a faint edge's noise look like light

_NOISE_LIMIT = 0.03  # standard deviation, of a display's range. Training averages less than that away
_MEDIAN_DIFFERENCE = 0.6745 * 2**0.5  # between two draws of a normal distribution, in standard deviations


def check_light(scene: Any, renderer: ViewRenderer, training: list[Shot], has_light: bool) -> list[str]:
    """Light a lampless scene that renders black, and return the warnings."""
    if scene.render.engine == stage.WORKBENCH:  # it brings its own light
        return []
    readings = []
    for shot in _trial_shots(training):
        rgba = _exposed(scene, renderer, shot)
        shown = rgba[(rgba > 0).any(-1)]
        if len(shown):
            light = shown[:, :3].max(1) / shown[:, 3].clip(_LEAST_ALPHA)
            if (level := np.percentile(light, 99)) >= _DIM_LEVEL:
                return []
            readings.append((level, light.max()))
    if not readings:
        return []
    level, peak = np.max(readings, 0)
    if has_light or level >= _BLACK_LEVEL or peak >= _GLOW_LEVEL:
        return ["The subject is very dark. If that is not meant, add light or raise the exposure."]
    stage.add_studio_light(scene)
    return ["The scene has no light to see by, so it was captured in a plain studio light. Add lights of your own."]


def is_noisy(scene: Any, renderer: ViewRenderer, training: list[Shot]) -> bool:
    """By how much the subject's pixels differ from one seed to another. A median keeps edges out of it."""
    differences = []
    for shot in _trial_shots(training):
        reseeded = replace(shot, index=-1 - shot.index)  # the seed follows the shot's name
        pair = np.stack([_exposed(scene, renderer, shot), _exposed(scene, renderer, reseeded)])
        light = pair[:, (pair[..., 3] > 0).all(0), :3].clip(0, 1)
        first, second = np.log1p(light / TONE_TOE) / np.log1p(1 / TONE_TOE)  # about as a display shows it
        differences.append(np.abs(first - second))
    joined = np.concatenate(differences)
    return len(joined) > 0 and float(np.median(joined)) / _MEDIAN_DIFFERENCE > _NOISE_LIMIT


def _exposed(scene: Any, renderer: ViewRenderer, shot: Shot) -> np.ndarray:
    gain = 2**scene.view_settings.exposure
    return renderer.render_light(shot) * (gain, gain, gain, 1)


def _trial_shots(training: list[Shot]) -> Iterator[Shot]:
    for index in evenly_among(len(training), _TRIAL_VIEWS):
        camera = training[index].camera
        shrink = min(_TRIAL_SIDE / max(camera.width, camera.height), 1)
        size = (max(round(side * shrink), _SMALLEST_SIDE) for side in (camera.width, camera.height))
        yield replace(training[index], camera=camera.resized(*size))
