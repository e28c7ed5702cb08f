"""Which NeRF and which dataset the buttons act on."""

from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError

from ..preview import objects
from ..preview.objects import Nerf
from . import workspace

_NONE_YET = "There is no NeRF in this scene yet. Train one first"


def make_current(scene: Any, obj: Any) -> None:
    """The newest is the current one anyway, unless another NeRF is active. Any other selection stays."""
    layer = _layer(scene)
    layer.update()
    if objects.owner(layer.objects.active) and obj.name in layer.objects:
        layer.objects.active = obj


def current_object(scene: Any) -> Any:
    """The active NeRF object, or else the newest, or None."""
    active = objects.owner(_layer(scene).objects.active)
    return active or max(objects.in_scene(scene), key=lambda obj: obj.session_uid, default=None)


def missing(scene: Any) -> str | None:
    """Why there is no model to work on, if there is none."""
    obj = current_object(scene)
    if obj is None:
        return _NONE_YET
    model = objects.resolve(obj, obj.nerfkiln.model)
    return None if model.is_file() else f"The model of {obj.name} is missing ({model}). Press Locate Model"


def current(scene: Any) -> Nerf:
    if reason := missing(scene):
        raise KilnError(f"{reason}.")
    return objects.describe(current_object(scene))


def training_dataset(scene: Any) -> Path:
    """The dataset that Train uses."""
    if scene.nerfkiln.train_on == "CAPTURE":
        return workspace.dataset(scene)
    if not scene.nerfkiln.dataset:
        raise KilnError("No dataset is chosen. Choose its folder in the Train panel, or train on the capture.")
    return workspace.absolute(scene.nerfkiln.dataset)


def _layer(scene: Any) -> Any:
    return bpy.context.view_layer if bpy.context.scene == scene else scene.view_layers[0]
