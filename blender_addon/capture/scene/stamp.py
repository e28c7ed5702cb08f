"""A quick digest of a subject and of its surroundings, by which a NeRF knows that its source has changed.

It is taken in the artist's own Blender, so it evaluates nothing and reads no file. Names, the selection, our own
results and a swap leave it as it is. It may miss an edit that `fingerprint` would see, such as to vertex weights.
"""

import json
import math
import zlib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import bpy

from .fingerprint import SceneDigest
from .objects import RAY_SWITCHES, RESULT_TAG, has_geometry, rays_swapped_out, rendered_objects
from .shapes import positions_of

_VERSION = 1
_READ_IN_FULL = 24  # objects of the subject. Each costs a millisecond or so; the others count by place and shape
_READ_MATERIALS = 48  # and lights, of all other objects
_MOST_ROWS = 200_000  # of an attribute. Of a denser mesh only the positions are read
_SWITCHES = ("hide_render", "hide_viewport", *RAY_SWITCHES)  # of objects: a swap sets them
_LOADED = (
    "size",
    "depth",
    "channels",
    "is_float",
    "resolution",
    "frame_duration",
    "file_format",
)  # by reading an image


def stamp_of(scene: Any, objects: Sequence[Any]) -> str:
    """Text that can be stored, for `change_since`. Empty in Edit Mode, where Blender's meshes are not up to date."""
    if _is_editing(scene):
        return ""
    return json.dumps(_read(scene, objects))


def change_since(scene: Any, objects: Sequence[Any], stamp: str) -> Literal["", "SOURCE", "SURROUNDINGS"]:
    """Empty if nothing has changed, or if that cannot be known: at another frame, in Edit Mode or another Blender."""
    if _is_editing(scene):
        return ""
    try:
        then = json.loads(stamp)
    except ValueError:
        return ""
    now = _read(scene, objects)
    if not isinstance(then, dict) or any(then.get(key) != now[key] for key in ("version", "blender")):
        return ""
    for key in ("SOURCE", "SURROUNDINGS"):
        if then.get(key) != now[key] and (then.get("frame") == now["frame"] or key not in now["animated"]):
            return key
    return ""


def digest_of_mesh(mesh: Any) -> str:
    """Of its geometry and materials, however dense it is. Another version of Blender may give another."""
    digest = _QuickDigest(most_rows=math.inf)
    digest.walk(mesh)
    return digest.hash.hexdigest()


def _is_editing(scene: Any) -> bool:
    return any(item.mode == "EDIT" for item in scene.objects)


def _read(scene: Any, objects: Sequence[Any]) -> dict[str, Any]:
    rendered = rendered_objects(scene, scene.view_layers[0])
    subject = set(objects)
    source = _QuickDigest()
    source.add_objects(subject, rendered, _READ_IN_FULL)
    others = [
        item for item in rendered - subject if RESULT_TAG not in item and (item.type == "LIGHT" or has_geometry(item))
    ]
    surroundings = _QuickDigest()
    surroundings.add_objects(others, rendered, 0)
    surroundings.walk(scene.world)
    digests = {"SOURCE": source, "SURROUNDINGS": surroundings}
    return {
        "version": _VERSION,
        "blender": list(bpy.app.version[:2]),
        "frame": scene.frame_current_final,
        "animated": [key for key, digest in digests.items() if digest.is_animated],
        **{key: digest.hash.hexdigest() for key, digest in digests.items()},
    }


class _QuickDigest(SceneDigest):
    def __init__(self, most_rows: float = _MOST_ROWS) -> None:
        super().__init__(set())
        self._most_rows = most_rows
        self.is_animated = False
        self._shapes: dict[Any, int] = {}  # by mesh

    def add_objects(self, items: Iterable[Any], rendered: set[Any], in_full: int) -> None:
        """In the order of their outlines, which renaming leaves alone."""
        outlined = sorted(((self._outline(item), item) for item in items), key=lambda pair: pair[0])
        self.add([(outline, item in rendered) for outline, item in outlined])
        for _, item in outlined[:in_full]:
            self.walk(item)
        looks = [item.data for _, item in outlined if item.type == "LIGHT"]
        looks += [slot.material for _, item in outlined[in_full:] for slot in item.material_slots]
        for look in list(dict.fromkeys(looks))[:_READ_MATERIALS]:
            self.walk(look)

    def _outline(self, item: Any) -> tuple[Any, ...]:
        """Blender does not update the world matrix of a hidden object, so this goes by those of it and its parents."""
        places = []
        link = item
        while link:
            self.is_animated |= bool(link.animation_data or link.constraints or link.rigid_body)
            places += [*link.location, *link.rotation_euler, *link.rotation_quaternion, *link.scale]
            link = link.parent
        if item.type == "MESH" and item.data not in self._shapes:
            self._shapes[item.data] = zlib.crc32(positions_of(item.data).data) if item.data.vertices else 0
        return item.type, self._shapes.get(item.data, 0), len(item.modifiers), places

    def _read(self, struct: Any) -> list[Any]:
        self.is_animated |= bool(getattr(struct, "animation_data", None))
        if isinstance(struct, bpy.types.Object):
            if struct.get(RESULT_TAG):
                return []
            self.add([getattr(struct, ray) or ray in rays_swapped_out(struct) for ray in RAY_SWITCHES])
        return super()._read(struct)

    def _add_name(self, struct: Any) -> None:
        self.add(struct is None)

    def _is_ignored(self, struct: Any, spec: Any) -> bool:
        name = spec.identifier
        is_derived = name.startswith(("matrix_world", "matrix_local", "texspace_"))
        is_idle = isinstance(struct, bpy.types.ID) and (name in _SWITCHES or is_derived)
        is_idle |= isinstance(struct, bpy.types.Image | bpy.types.UDIMTile) and name in _LOADED
        return is_idle or name == "name" or super()._is_ignored(struct, spec)

    def _add_weights(self, mesh: Any) -> None:
        """They can only be read one by one."""

    def _add_table(self, rows: Any) -> None:
        if len(rows) <= self._most_rows:
            super()._add_table(rows)

    def _add_file(self, owner: Any) -> None:
        """By its size, which packing and moving keep."""
        path = Path(bpy.path.abspath(owner.filepath, library=owner.library))
        packed = getattr(owner, "packed_file", None)
        self.add(packed.size if packed else path.is_file() and path.stat().st_size)
