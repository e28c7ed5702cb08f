"""Which objects a NeRF was captured from. A `record` is the `source` of a NeRF, or of a scene's last capture."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from mathutils import Matrix

from ..capture.scene.objects import objects_of


def objects(scene: Any, nerf: Any) -> list[Any]:
    """Those of a NeRF object's source that are in the scene now."""
    return [obj for obj, _ in as_captured(scene, nerf)]


def as_captured(scene: Any, nerf: Any) -> list[tuple[Any, Matrix]]:
    """The same, each with the matrix_world that it was captured at, which is its place in the model's world."""
    if nerf.library or nerf.override_library:  # its source is in the library
        return []
    present = {obj.session_uid: obj for obj in objects_of(scene)}
    return [
        (present[entry.uid], Matrix(np.reshape(entry.matrix, (4, 4)).tolist()))
        for entry in nerf.nerfkiln.source.objects
        if entry.uid in present
    ]


def write(record: Any, captured: Iterable[Any]) -> None:
    record.objects.clear()
    for obj in captured:
        entry = record.objects.add()
        entry.name, entry.library = key_of(obj)
        entry.uid = obj.session_uid
        entry.matrix = np.ravel(obj.matrix_world)


def key_of(obj: Any) -> tuple[str, str]:
    """What tells an object from all others in a file."""
    return obj.name, obj.library.name if obj.library else ""
