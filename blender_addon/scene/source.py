"""The source's own surface. It is only measured against: results are made from the model alone."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.protocol import exchange

from ..capture.options import CaptureOptions
from ..capture.scene.objects import only_these, owner_of, picked_names
from ..capture.scene.subject import read_subject

_MOST_FACES = 1_000_000  # reading more would hold Blender up
_FACES_PER_INSTANCE = 100  # what reading one more object counts as


def write_source(scene: Any, path: Path, objects: Sequence[Any] | None = None) -> bool:
    """Write the triangles of `objects`, or of the whole scene, as an exchange file.

    Returns False if there are none, or too many.
    """
    layer = scene.view_layers[0]
    layer.update()
    options = CaptureOptions() if objects is None else only_these(scene, objects, CaptureOptions())
    picked = picked_names(scene, layer, options)
    faces_so_far = 0
    for instance in layer.depsgraph.object_instances:
        if instance.object.type == "MESH" and owner_of(instance).name_full in picked:
            faces_so_far += _FACES_PER_INSTANCE + len(instance.object.data.polygons)
            if faces_so_far > _MOST_FACES:
                return False
    shapes = read_subject(layer.depsgraph, options).shapes
    placed = [shape.placed(matrix) for shape in shapes if len(shape.triangles) for matrix in shape.matrices]
    if not placed:
        return False
    firsts = np.cumsum([0] + [len(vertices) for vertices, _ in placed])
    vertices = np.concatenate([vertices for vertices, _ in placed])
    faces = np.concatenate([faces + first for (_, faces), first in zip(placed, firsts, strict=False)])
    exchange.write(path, {"vertices": vertices, "faces": faces.astype(np.int32)})
    return True
