"""Brings the NeRF objects of older files up to `nerfs.SETTINGS_VERSION`. It changes nothing that shows or renders.

0: NeRF Kiln 0.1. All the NeRFs of a scene shared one folder, and none recorded its source.
1: Each NeRF is an asset, with a folder, a score, a size and a source.
"""

import re
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.geometry import transform_points

from ..capture.scene.objects import RESULT_TAG
from ..capture.store.receipts import ReceiptStore
from . import nerfs, sources
from .sources import Source, SourceObject

_TRAINED_NAME = re.compile(r"model(_\d+)?\.nerf")  # what Train called its models
_SURFACE_TYPES = ("MESH", "CURVE", "CURVES", "SURFACE", "META", "FONT", "POINTCLOUD", "VOLUME")
_SLACK = 0.25  # of the NeRF's longest side: the box of a turned object sticks out of the box round its surface


def upgrade(obj: Any, find_source: bool) -> None:
    """`find_source` if it is in the file that it was baked in."""
    settings = obj.nerfkiln
    if settings.version >= nerfs.SETTINGS_VERSION:
        return
    nerf = nerfs.describe(obj)
    # Only Train recorded a digest. Any other model may be the artist's own, which Delete must leave.
    if settings.dataset_digest and _TRAINED_NAME.fullmatch(nerf.model.name):
        nerfs.set_paths(obj, folder=nerf.model.parent)
        if find_source and _is_own_capture(nerf.dataset, nerf.model):
            sources.write(settings.source, Source(tuple(map(SourceObject.of, _standing_in_its_bounds(obj)))))
    settings.disk_bytes = nerfs.bytes_on_disk(obj)
    settings.version = nerfs.SETTINGS_VERSION


def _is_own_capture(dataset: Path | None, model: Path) -> bool:
    return dataset == model.with_name("dataset") and ReceiptStore(model.with_name("dataset")).exists()


def _standing_in_its_bounds(nerf: Any) -> list[Any]:
    """The objects that fill the place where the model was learned are taken for its source."""
    centre = np.array(nerf.nerfkiln.centre)
    size = np.array(nerf.nerfkiln.size)
    found = []
    for obj in nerf.users_scene[0].objects if nerf.users_scene else ():
        if obj.get(RESULT_TAG) or obj.hide_render or not (obj.type in _SURFACE_TYPES or obj.is_instancer):
            continue
        corners = transform_points(np.array(obj.matrix_world), np.array(obj.bound_box))
        if (np.abs(corners - centre) <= size / 2 + _SLACK * size.max()).all():
            found.append(obj)
    return found
