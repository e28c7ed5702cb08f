"""Centres and scales an asset, by giving all of it one new parent."""

from typing import Any

import bpy
import numpy as np
from mathutils import Matrix

from nerfkiln.core.errors import KilnError

from ..capture.options import CaptureOptions
from ..capture.scene.shapes import box_of
from ..capture.scene.subject import read_rendered_subject

_MOST_DRIFT = 0.02  # of the size. Bounds that end up further off show that a constraint or simulation stayed behind


def place(scene: Any, options: CaptureOptions, size: float | None) -> tuple[np.ndarray, list[str]]:
    """Centre the asset's bounds and make their longest side `size`, or with None leave it where it is.

    Returns the (4, 4) matrix from the imported asset to the dataset, and warnings.
    """
    matrix = np.eye(4)
    if size is None:
        return matrix, []
    box = _measure(scene, options)
    scale = size / float(np.ptp(box, axis=0).max())
    matrix[:3] = np.column_stack([np.eye(3), -box.mean(0)]) * scale
    _move_everything(scene, Matrix(matrix.tolist()))
    lights: Any = bpy.data.lights
    for light in lights:
        if light.type != "SUN":
            light.energy *= scale**2  # light falls off with the square of distance
    if np.abs(_measure(scene, options) - (box - box.mean(0)) * scale).max() > _MOST_DRIFT * size:
        return matrix, ["Parts of it did not follow when it was centred and scaled. Try normalise = false."]
    return matrix, []


def _measure(scene: Any, options: CaptureOptions) -> np.ndarray:
    """(2, 3) bounds of what shows in renders."""
    subject = read_rendered_subject(scene, options)
    if not subject.shapes or not np.ptp(subject.hull, axis=0).any():
        raise KilnError("It is empty: it has no surface that shows in renders.")
    return box_of(subject.hull).astype(float)


def _move_everything(scene: Any, matrix: Matrix) -> None:
    if bpy.data.libraries:
        bpy.ops.object.make_local(type="ALL")  # a linked object cannot take a new parent
    items = list(bpy.data.objects)
    root = bpy.data.objects.new("NeRF Kiln placement", None)
    root.matrix_world = matrix
    scene.collection.objects.link(root)
    for item in items:
        if item.parent is None:
            item.parent = root
        if item.instance_type == "COLLECTION" and item.instance_collection:
            item.instance_collection = _moved_back(item.instance_collection, matrix)


def _moved_back(collection: Any, matrix: Matrix) -> Any:
    """A collection's objects get the new parent, and so does the empty that instances it, so the instance would move
    twice. This returns a collection that shows the same objects with one of those moves undone."""
    undo = bpy.data.objects.new(collection.name, None)
    undo.instance_type = "COLLECTION"
    undo.instance_collection = collection
    offset = Matrix.Translation(collection.instance_offset)
    undo.matrix_world = offset.inverted() @ matrix.inverted() @ offset
    wrapper = bpy.data.collections.new(collection.name)
    wrapper.objects.link(undo)
    return wrapper
