"""Which objects a NeRF was captured from. A `record` is the `source` of a NeRF, or of a scene's last capture.

In a .blend they are known by name. While it is open they are known by session_uid, so that they may be renamed.
"""

from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from mathutils import Matrix

from ..capture.scene.objects import objects_of
from .nerfs import is_local


@dataclass(frozen=True)
class SourceObject:
    name: str  # with its library, as `name_full`
    uid: int
    matrix: tuple[float, ...]  # its matrix_world at the capture, by rows

    @staticmethod
    def of(obj: Any) -> "SourceObject":
        return SourceObject(obj.name_full, obj.session_uid, tuple(np.ravel(obj.matrix_world)))


@dataclass(frozen=True)
class Source:
    """What a job keeps of a record."""

    objects: tuple[SourceObject, ...] = ()
    title: str = ""
    stamp: str = ""  # it tells whether they have changed since
    options: str = ""  # the capture's, as JSON


def read(record: Any) -> Source:
    listed = tuple(SourceObject(entry.name, entry.uid, tuple(entry.matrix)) for entry in record.objects)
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
    return [obj for obj, _ in as_captured(scene, nerf)]


def as_captured(scene: Any, nerf: Any) -> list[tuple[Any, Matrix]]:
    """The same, each with the matrix_world that it was captured at, which is its place in the model's world."""
    if not is_local(nerf):  # its source is in the library
        return []
    return found_in(scene, nerf.nerfkiln.source.objects)


def found_in(scene: Any, entries: Iterable[Any]) -> list[tuple[Any, Matrix]]:
    present = {obj.session_uid: obj for obj in objects_of(scene)}
    return [
        (present[entry.uid], Matrix(np.reshape(entry.matrix, (4, 4)).tolist()))
        for entry in entries
        if entry.uid in present
    ]


def movement(before: Source, after: Source) -> np.ndarray:
    """(3,) How far the source as a whole has moved between two captures. A few parts that moved do not count."""
    places = {obj.uid: np.reshape(obj.matrix, (4, 4))[:3, 3] for obj in before.objects}
    steps = [np.reshape(obj.matrix, (4, 4))[:3, 3] - places[obj.uid] for obj in after.objects if obj.uid in places]
    return np.median(steps, 0) if steps else np.zeros(3)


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
