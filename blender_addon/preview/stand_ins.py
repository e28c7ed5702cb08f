"""A NeRF's stand-in: ordinary Blender data, saved in the .blend, that shows wherever the NeRF itself cannot be drawn.

It is a collection that is in no scene, and which the NeRF's empty instances. So Blender by itself moves, hides, copies
and links it with the NeRF. It holds an empty at the origin of the model's world, and one textured mesh, or for
smoke a volume, or else splats.
"""

import functools
import hashlib
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np
from mathutils import Vector

from nerfkiln.protocol.exports import EditedModel

from ..importers import moving
from ..link.transfer import digest
from ..scene.nerfs import Nerf
from ..scene.placing import anchored, new_object

_TAG = "nerfkiln_stand_in"  # on the collection: the version of this arrangement, and the stamp of what it shows
_VERSION = 1
_HEAD_BYTES = 1 << 20  # of a model file: its header, which counts the steps trained, and its first weights
_STAMP_DECIMALS = 5  # of a region's matrix, whose last digits vary with how Blender evaluated it


def of(nerf: Any) -> Any | None:
    """The collection, if the NeRF object has one."""
    collection = nerf.instance_collection
    return collection if collection and _TAG in collection else None


def objects(nerf: Any) -> list[Any]:
    """What is to be seen of it, in the model's world. A NeRF that is erased whole has nothing."""
    collection = of(nerf)
    return [obj for obj in collection.objects if obj.type != "EMPTY"] if collection else []


def origin(nerf: Any) -> Any | None:
    collection = of(nerf)
    return next((obj for obj in collection.objects if obj.type == "EMPTY"), None) if collection else None


def anchor(nerf: Any) -> np.ndarray:
    """(3,) the point of the model's world at the stand-in's origin. It is zero unless the model is remote."""
    collection = of(nerf)
    return np.array(collection[_TAG].get("anchor", (0, 0, 0)) if collection else (0, 0, 0), float)


def stamp(model: EditedModel) -> str:
    """Of all that a mesh of the model depends on, wherever its file lies. Empty if that file is missing."""
    try:
        status = Path(model.path).stat()
        content = _content_digest(model.path, status.st_size, status.st_mtime_ns)
    except OSError:
        return ""
    regions = [(each.shape, each.keep, (np.round(each.matrix, _STAMP_DECIMALS) + 0).tolist()) for each in model.regions]
    return digest((content, regions, model.time, *["loose"] * model.loose_only))


def model_of(nerf: Nerf) -> EditedModel:
    """What its stand-in shows. Of a moving NeRF, a mesh plays on from this first moment, and splats stay there."""
    return replace(nerf.edited(0), time=0.0)


def shows(nerf: Any, wanted: str) -> bool:
    """Whether the NeRF object's stand-in was made for the stamp `wanted`."""
    collection = of(nerf)
    return collection is not None and collection[_TAG].get("stamp") == wanted


def attach(nerf: Any, shown: Sequence[Any], made_for: str) -> None:
    """Make the unlinked objects `shown`, which are in the model's world, the NeRF object's stand-in."""
    remove(nerf)
    collection: Any = bpy.data.collections.new(f"{nerf.name} Stand-In")
    collection[_TAG] = {"version": _VERSION, "stamp": made_for, "anchor": anchored(shown).tolist()}
    empty = new_object(f"{nerf.name} Origin")
    empty.empty_display_size = 0
    for obj in (empty, *shown):
        collection.objects.link(obj)
    nerf.instance_type = "COLLECTION"
    nerf.instance_collection = collection
    nerf.show_instancer_for_render = True  # or a render would not list the NeRF itself
    follow_centre(nerf)


def follow_centre(nerf: Any) -> None:
    """The NeRF object's origin is the point `centre` of the model's world."""
    collection = of(nerf)
    offset = Vector(np.array(nerf.nerfkiln.centre) - anchor(nerf))
    if collection and collection.instance_offset[:] != offset[:]:
        collection.instance_offset = offset


def remove(nerf: Any) -> None:
    """Its data goes too, unless a copy of the NeRF object shares it."""
    collection = of(nerf)
    if collection is None:
        return
    nerf.instance_collection = None
    if not collection.users and not collection.library:
        discard([collection])


def discard(blocks: Sequence[Any]) -> None:
    """Remove collections or objects, with the meshes, node groups, materials and images that nothing else uses."""
    parts = {part for block in blocks for part in _parts(block)} - set(blocks)
    bpy.data.batch_remove(blocks)
    while unused := {part for part in parts if not part.users}:
        parts -= unused
        bpy.data.batch_remove(unused)


def hide_in_viewports(uids: Container[int]) -> None:
    """Hide the stand-ins whose collections have these session_uids, and show all others."""
    for collection in bpy.data.collections:
        if collection.get(_TAG):
            is_hidden = collection.session_uid in uids
            for obj in collection.objects:
                if obj.hide_viewport != is_hidden:  # any write restarts a rendered viewport
                    obj.hide_viewport = is_hidden


def images_of(obj: Any) -> list[Any]:
    return [part for part in _parts(obj) if isinstance(part, bpy.types.Image)]


def _parts(block: Any) -> Iterator[Any]:
    if isinstance(block, bpy.types.Collection):
        for obj in block.objects:
            yield obj
            yield from _parts(obj)
    elif getattr(block, "data", None):
        yield block.data
        yield from moving.actions_of(block)
        if pages := moving.pages_of(block):
            yield from (pages, *_parts(pages))
        yield from (each.node_group for each in block.modifiers if each.type == "NODES" and each.node_group)
        for material in filter(None, block.data.materials):
            yield material
            nodes = material.node_tree.nodes if material.node_tree else ()
            yield from (node.image for node in nodes if getattr(node, "image", None))


@functools.lru_cache(maxsize=256)
def _content_digest(path: str, size: int, _modified: int) -> str:
    with Path(path).open("rb") as file:
        return f"{size}:{hashlib.sha256(file.read(_HEAD_BYTES)).hexdigest()}"
