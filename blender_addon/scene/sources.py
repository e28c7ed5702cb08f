"""Which objects a NeRF was captured from. A `record` is the `source` of a NeRF, or of a scene's last capture.

In a .blend they are known by name. While it is open they are known by session_uid, so that they may be renamed.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from mathutils import Matrix

from nerfkiln.core.geometry import transform_points
from nerfkiln.protocol.instances import is_invertible

from ..capture.scene.objects import objects_of
from .animated import lineage, mover_of
from .nerfs import in_scene, is_local, local_scenes

_SAME_BOX = 1e-4  # of its size: well over the rounding of single precision, and less than an edit that can be seen
_COPY_NUMBER = re.compile(r"\.\d+$")  # by which Blender tells a copy's name from the original's


@dataclass(frozen=True)
class SourceObject:
    name: str  # with its library, as `name_full`
    uid: int
    matrix: tuple[float, ...]  # its matrix_world at the capture, by rows
    box: tuple[float, ...]  # the eight corners of its bound_box then
    # Of an animation, which has learned all that the object and its parents did up to `mover_of` it. -1 for a still.
    mover: int = -1
    base: tuple[float, ...] = (0.0,) * 16  # the `base_of` that mover then

    @staticmethod
    def animated(obj: Any) -> "SourceObject":
        mover = mover_of(obj)
        base = base_of(lineage(obj)[mover - 1]) if mover else obj.matrix_world
        return replace(SourceObject.of(obj), mover=mover, base=tuple(np.array(base).ravel().tolist()))

    @staticmethod
    def of(obj: Any) -> "SourceObject":
        # Slices are several times quicker than numpy's way into Blender's arrays, which counts in a large scene.
        matrix, box = (tuple(value for row in rows for value in row[:]) for rows in (obj.matrix_world, obj.bound_box))
        return SourceObject(obj.name_full, obj.session_uid, matrix, box)


@dataclass(frozen=True)
class Source:
    """What a job keeps of a record."""

    objects: tuple[SourceObject, ...] = ()
    title: str = ""
    stamp: str = ""  # it tells whether they have changed since
    options: str = ""  # the capture's, as JSON


def link_of(obj: Any) -> Matrix:
    """From the frame in which an object's own keys move it, to its parent's. A bone or a vertex is not followed."""
    return obj.matrix_parent_inverse if obj.parent and obj.parent_type == "OBJECT" else Matrix()


def base_of(obj: Any) -> Matrix:
    """From that frame to the world."""
    return obj.parent.matrix_world @ link_of(obj) if obj.parent else Matrix()


def read(record: Any) -> Source:
    listed = tuple(
        SourceObject(each.name, each.uid, tuple(each.matrix), tuple(each.box), each.mover, tuple(each.base))
        for each in record.objects
    )
    return Source(listed, record.title, record.stamp, record.options)


def write(record: Any, source: Source) -> None:
    record.title = source.title
    record.stamp = source.stamp
    record.options = source.options
    record.objects.clear()
    for obj in source.objects:
        entry = record.objects.add()
        for name, value in asdict(obj).items():
            setattr(entry, name, value)


def objects(scene: Any, nerf: Any) -> list[Any]:
    """Those of a NeRF object's source that are in the scene now."""
    present = objects_by_uid(scene) if is_local(nerf) else {}
    return [present[entry.uid] for entry in nerf.nerfkiln.source.objects if entry.uid in present]


def as_captured(scene: Any, nerf: Any) -> list[tuple[Any, Matrix]]:
    """The same, each with the matrix_world that it was captured at, which is its place in the model's world."""
    if not is_local(nerf):  # its source is in the library
        return []
    return found_in(scene, nerf.nerfkiln.source.objects)


def found_in(scene: Any, entries: Iterable[Any]) -> list[tuple[Any, Matrix]]:
    present = objects_by_uid(scene)
    found = []
    for entry in entries:
        if obj := present.get(entry.uid):
            now = SourceObject.of(obj)
            found.append((obj, Matrix(_matrix(now if _has_new_origin(entry, now) else entry).tolist())))
    return found


def movement(before: Source, after: Source) -> np.ndarray:
    """(4, 4) How the source as a whole has moved between two captures. A few parts that moved do not count."""
    earlier = {obj.uid: obj for obj in before.objects}
    motions = np.array([_motion(earlier[obj.uid], obj) for obj in after.objects if obj.uid in earlier] or [np.eye(4)])
    return motions[np.abs(motions - np.median(motions, 0)).sum((1, 2)).argmin()]


def _motion(before: SourceObject, after: SourceObject) -> np.ndarray:
    """Of an object that has also changed its shape, only the origin is trusted: its rotation may have been applied."""
    motion = np.eye(4)
    if max(before.mover, after.mover) > 0:  # Its own matrix depends on the frame.
        bases = np.reshape([before.base, after.base], (2, 4, 4))
        is_alike = before.mover == after.mover and is_invertible(bases[0])
        return bases[1] @ np.linalg.inv(bases[0]) if is_alike else motion
    if before.matrix == after.matrix or _has_new_origin(before, after):
        return motion
    if _is_same_box(before.box, after.box) and is_invertible(_matrix(before)):
        return _matrix(after) @ np.linalg.inv(_matrix(before))
    motion[:3, 3] = (_matrix(after) - _matrix(before))[:3, 3]
    return motion


def _has_new_origin(before: Any, after: SourceObject) -> bool:
    """Apply Transform and Set Origin change an object's matrix, but leave its surface where it was."""
    if tuple(before.matrix) == after.matrix or _is_same_box(before.box, after.box):
        return False
    corners = [transform_points(_matrix(each), np.reshape(each.box, (8, 3))) for each in (before, after)]
    return _is_same_box(*([each.min(0), each.max(0)] for each in corners))


def _is_same_box(one: Any, other: Any) -> bool:
    return np.allclose(one, other, 0, _SAME_BOX * np.ptp(np.reshape(one, (-1, 3)), axis=0).max())


def _matrix(entry: Any) -> np.ndarray:
    return np.reshape(entry.matrix, (4, 4))


def objects_by_uid(scene: Any) -> dict[int, Any]:
    return {obj.session_uid: obj for obj in objects_of(scene)}


def follow_copy(scene: Any) -> None:
    """The records in a Full Copy of a scene still name the original's objects. Point them to the copies."""
    if is_local(scene):
        for record in [obj.nerfkiln.source for obj in in_scene(scene) if is_local(obj)]:
            _bind_to_copies(record, scene)
        _bind_to_copies(scene.nerfkiln_assets.source, scene)


def _bind_to_copies(record: Any, scene: Any) -> None:
    """Blender notes no original, but until either scene is edited the two list their objects in the same order."""
    uids = {entry.uid for entry in record.objects} - {0}
    if uids <= objects_by_uid(scene).keys():
        return
    for other in local_scenes():
        if uids <= objects_by_uid(other).keys() and _outline(other) == _outline(scene):
            copies = {old.session_uid: new for old, new in zip(objects_of(other), objects_of(scene), strict=True)}
            for entry in record.objects:
                if entry.uid:
                    entry.uid = copies[entry.uid].session_uid
            return


def _outline(scene: Any) -> list[tuple[str, str]]:
    return [(obj.type, _COPY_NUMBER.sub("", obj.name)) for obj in objects_of(scene)]


def bind(record: Any, by_name: Mapping[str, Any]) -> None:
    """After it was read from a file, whose session_uids mean nothing here."""
    for entry in record.objects:
        obj = by_name.get(entry.name)
        entry.uid = obj.session_uid if obj else 0


def refresh_names(record: Any, by_uid: Mapping[int, Any]) -> None:
    """Before a save. One that is gone loses its name, or a namesake would later pass for it."""
    for entry in record.objects:
        obj = by_uid.get(entry.uid)
        entry.name = obj.name_full if obj else ""
