"""The source's own surface. It is only measured against: results are made from the model alone."""

from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.protocol import exchange

from ..capture.options import CaptureOptions
from ..capture.scene.objects import RESULT_TAG
from ..capture.scene.subject import read_subject

_MOST_FACES = 1_000_000  # reading more would hold Blender up
_FACES_PER_INSTANCE = 100  # what reading one more object counts as


def write_source(scene: Any, path: Path) -> bool:
    """Write the scene's triangles as an exchange file. Return False if there are none, or too many."""
    layer = scene.view_layers[0]
    layer.update()
    faces_so_far = 0
    for instance in layer.depsgraph.object_instances:
        if instance.object.type == "MESH" and not instance.object.original.get(RESULT_TAG):
            faces_so_far += _FACES_PER_INSTANCE + len(instance.object.data.polygons)
            if faces_so_far > _MOST_FACES:
                return False
    shapes = read_subject(layer.depsgraph, CaptureOptions()).shapes
    placed = [shape.placed(matrix) for shape in shapes if len(shape.triangles) for matrix in shape.matrices]
    if not placed:
        return False
    firsts = np.cumsum([0] + [len(vertices) for vertices, _ in placed])
    vertices = np.concatenate([vertices for vertices, _ in placed])
    faces = np.concatenate([faces + first for (_, faces), first in zip(placed, firsts, strict=False)])
    exchange.write(path, {"vertices": vertices, "faces": faces.astype(np.int32)})
    return True
