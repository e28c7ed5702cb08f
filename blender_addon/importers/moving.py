"""A mesh that plays an animation by Blender's own means, so that it needs no add-on.

Surfaces that true motion carries get an absolute shape key for each pose. Anything else has other faces in every pose,
so it becomes a flipbook: a collection of *pages*, of which geometry nodes show one. A single F-curve plays each.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import bpy
import numpy as np

from ..link.transfer import digest
from ..scene.animated import curve_of
from ..scene.placing import PLAYS, new_object
from ..scene.timing import Curve
from . import materials

_FLIPBOOK = "Flipbook"  # the modifier
_PAGES = "Pages"  # two of its nodes
_TIME = "Time"
_LINEAR, _CONSTANT = 1, 0  # Blender's numbers for a keyframe's interpolation


def add_poses(obj: Any, poses: np.ndarray) -> None:
    """(poses, vertices, 3) float32 within the object, at even steps from time 0 to time 1."""
    for number, pose in enumerate(poses):
        obj.shape_key_add(name=f"Pose {number}", from_mix=False).points.foreach_set("co", pose.ravel())
    obj.data.shape_keys.use_relative = False
    obj[PLAYS] = ""


def add_pages(obj: Any, pages: Sequence[Any | None]) -> None:
    """Unlinked objects in the same world as `obj`, at even steps from time 0 to time 1. None shows nothing."""
    collection: Any = bpy.data.collections.new(f"{obj.name} Pages")
    for number, shown in enumerate(pages):
        page = shown or new_object("", bpy.data.meshes.new("Blank"))
        page.name = f"Page {number:03d} {obj.name}"  # The nodes take them in the order of their names.
        page.location -= obj.location
        collection.objects.link(page)
    obj.modifiers.new(_FLIPBOOK, "NODES").node_group = _flipbook_nodes(obj.name, collection)
    obj[PLAYS] = ""


def has_poses(obj: Any) -> bool:
    return PLAYS in obj and obj.type == "MESH" and obj.data.shape_keys is not None


def pages_of(obj: Any) -> Any | None:
    """The collection."""
    tree = _flipbook(obj)
    return tree.nodes[_PAGES].inputs["Collection"].default_value if tree else None


def actions_of(obj: Any) -> list[Any]:
    return [keys.action for block, _, _ in _clocks(obj) if (keys := block.animation_data) and keys.action]


def plays(obj: Any, curve: Curve) -> bool:
    """Whether that is what `play` was last given."""
    return bool(obj.get(PLAYS) == digest(curve))


def play(obj: Any, curve: Curve) -> None:
    """Only the first call makes new data."""
    for block, path, full in _clocks(obj):
        if curve_of(block, path) is None:
            block.keyframe_insert(path)
        keys: Any = curve_of(block, path)
        keys.keyframe_points.clear()
        keys.keyframe_points.add(len(curve.points))
        keys.keyframe_points.foreach_set("co", (np.array(curve.points) * (1, full)).astype(np.float32).ravel())
        kinds = [_CONSTANT if index == curve.jump else _LINEAR for index in range(len(curve.points))]
        keys.keyframe_points.foreach_set("interpolation", kinds)
        for modifier in list(keys.modifiers):
            keys.modifiers.remove(modifier)
        if curve.repeats:
            keys.modifiers.new("CYCLES")
        keys.update()
        block.animation_data.action.update_tag()
        block.update_tag()
    obj[PLAYS] = digest(curve)


def posed_copy(obj: Any) -> Any:
    """With no flipbook and no keys, and a mesh of its own, which can be played apart."""
    copy = obj.copy()
    copy.modifiers.clear()
    copy.data = obj.data.copy()
    copy.data.shape_keys.animation_data_clear()
    return copy


def swap_flipbooks(old: Any, new: Any, step: np.ndarray) -> None:
    """For two objects that swap their data, when that of `new` has been moved by (3,)."""
    trees = _flipbook(old), _flipbook(new)
    for page in pages.objects if (pages := pages_of(new)) else ():
        page.location = np.add(page.location, step)
    for obj, had, gets in ((old, *trees), (new, *reversed(trees))):
        if gets:
            (obj.modifiers[_FLIPBOOK] if had else obj.modifiers.new(_FLIPBOOK, "NODES")).node_group = gets
        elif had:
            obj.modifiers.remove(obj.modifiers[_FLIPBOOK])


def _flipbook(obj: Any) -> Any | None:
    modifier = obj.modifiers.get(_FLIPBOOK) if PLAYS in obj else None
    tree = getattr(modifier, "node_group", None)
    return tree if tree and _PAGES in tree.nodes and _TIME in tree.nodes else None


def _clocks(obj: Any) -> Iterator[tuple[Any, str, float]]:
    """Each property that says which moment shows: its block, its path, and its value at time 1."""
    if has_poses(obj):
        yield obj.data.shape_keys, "eval_time", obj.data.shape_keys.key_blocks[-1].frame
    if tree := _flipbook(obj):
        yield tree, tree.nodes[_TIME].outputs[0].path_from_id("default_value"), 1.0


def _flipbook_nodes(name: str, collection: Any) -> Any:
    graph = materials.geometry_graph(name, takes_geometry=True)
    time = graph.add("ShaderNodeValue", -4, 2, name=_TIME, label=_TIME).outputs[0]
    page = graph.math("ShaderNodeMath", "MULTIPLY", -3, 2, time, len(collection.objects) - 1)
    page = graph.math("ShaderNodeMath", "ROUND", -2, 2, page)
    index = graph.add("GeometryNodeInputIndex", -2, 3).outputs[0]
    is_other = graph.math("ShaderNodeMath", "SUBTRACT", -1, 2, index, page)
    is_other = graph.math("ShaderNodeMath", "ABSOLUTE", 0, 2, is_other)
    every = {"Collection": collection, "Separate Children": True}
    pages = graph.add("GeometryNodeCollectionInfo", 0, 1, every, name=_PAGES).outputs[0]
    shown = graph.add("GeometryNodeDeleteGeometry", 1, 1, {"Geometry": pages, "Selection": is_other}, domain="INSTANCE")
    joined = graph.add("GeometryNodeJoinGeometry", 2, inputs={0: shown.outputs[0]})
    graph.feed(joined, {0: graph.add("NodeGroupInput", 1).outputs[0]})
    graph.add("NodeGroupOutput", 3, inputs={0: joined.outputs[0]})
    return graph.tree
