"""Whether objects are animated, and over which frames. It reads their data, and neither evaluates nor changes any."""

import math
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any

import bpy
import numpy as np

from ..capture.scene.objects import RESULT_TAG

Span = tuple[float, float]  # the first and the last frame at which something changes

TIME = "nerfkiln.time"  # the path of a NeRF's keyable time
PLACE = ("location", "rotation_euler", "rotation_quaternion", "rotation_axis_angle", "scale")

_ALWAYS: Span = (-math.inf, math.inf)
_TIMED_MODIFIERS = {
    "BUILD",
    "CLOTH",
    "DYNAMIC_PAINT",
    "FLUID",
    "MESH_CACHE",
    "MESH_SEQUENCE_CACHE",
    "SOFT_BODY",
    "WAVE",
}
_LOOSE_TYPES = {"CURVES", "META", "POINTCLOUD", "VOLUME"}
_LOOSE_MODIFIERS = {"BOOLEAN", "BUILD", "FLUID", "PARTICLE_SYSTEM", "REMESH"}
_TIMED_NODES = {"GeometryNodeInputSceneTime", "GeometryNodeSimulationOutput"}
_UNSEEN = re.compile(r"hide_(viewport|select)|show_.*|display.*")  # properties that no render shows
_FRAME = re.compile(r"\bframe(_current\w*|_float)?\b")  # in a driver
_LEAST_CHANGE = 1e-5  # of a keyed value: importers key every channel, and round the still ones


def span_of(objects: Iterable[Any]) -> Span | None:
    """Of the objects and of all that they depend on. None if nothing changes; infinite for a simulation."""
    spans = [span for block in _with_dependencies(objects) for span in _spans(block)]
    return (min(first for first, _ in spans), max(last for _, last in spans)) if spans else None


def may_be_loose(objects: Iterable[Any]) -> bool:
    """A guess, for a forecast, at whether a capture will find fur, smoke or a mesh that changes its faces."""
    return any(
        obj.type in _LOOSE_TYPES or any(each.type in _LOOSE_MODIFIERS for each in obj.modifiers) for obj in objects
    )


def moves_by_itself(obj: Any) -> bool:
    """Whether keys, drivers, constraints or physics may move the object against its parent."""
    is_keyed = any(path.removeprefix("delta_") in PLACE for path in animated_paths(obj))
    return is_keyed or bool(obj.constraints or obj.rigid_body)


def mover_of(obj: Any) -> int:
    """How many parents up lies the highest object that may move it: 1 for itself, and 0 if none may."""
    chain = enumerate(lineage(obj), 1)
    return max(
        (up for up, each in chain if moves_by_itself(each) or (each.parent and each.parent_type != "OBJECT")), default=0
    )


def lineage(obj: Any) -> list[Any]:
    """It, its parent, and so on."""
    return [obj, *lineage(obj.parent)] if obj else []


def animated_paths(block: Any) -> set[str]:
    """The properties that keys or drivers set."""
    keys = block.animation_data
    if keys is None:
        return set()
    players = [keys, *(strip for track in keys.nla_tracks for strip in track.strips)]
    return {curve.data_path for curve in [*keys.drivers, *(each for player in players for each in _curves(player))]}


def curve_of(block: Any, path: str) -> Any | None:
    """The F-curve of a property in the block's own action."""
    curves = _curves(block.animation_data) if block.animation_data else ()
    return next((curve for curve in curves if curve.data_path == path), None)


def _curves(player: Any) -> list[Any]:
    """Of an AnimData or an NLA strip. One action may hold those of many blocks, each in its slot."""
    if (action := player.action) is None:
        return []
    if bpy.app.version < (4, 4):
        return list(action.fcurves)
    bags = [bag for layer in action.layers for strip in layer.strips for bag in strip.channelbags]
    return [curve for bag in bags if bag.slot_handle == player.action_slot_handle for curve in bag.fcurves]


def _with_dependencies(objects: Iterable[Any]) -> set[Any]:
    """Parents, armatures, shape keys, materials, node groups, the targets of constraints and drivers, and so on."""
    uses: dict[Any, list[Any]] = defaultdict(list)
    for block, users in bpy.data.user_map().items():
        for user in users:
            uses[user].append(block)
    waiting = list(objects)
    for block in waiting:
        waiting += [used for used in uses.pop(block, ()) if used.id_type != "SCENE" and RESULT_TAG not in used]
    return set(waiting)


def _spans(block: Any) -> Iterator[Span]:
    if keys := getattr(block, "animation_data", None):
        yield from _keyed_spans(keys)
    if (tree := getattr(block, "node_tree", None)) is not None:
        yield from _spans(tree)
    if _follows_time(block):
        yield _ALWAYS


def _keyed_spans(keys: Any) -> Iterator[Span]:
    yield from _curve_spans(keys)
    for track in keys.nla_tracks if keys.use_nla else ():
        strips = [strip for strip in track.strips if not (track.mute or strip.mute)]
        yield from ((each.frame_start, each.frame_end) for each in strips if each.strips or any(_curve_spans(each)))
    for curve in keys.drivers:
        texts = [target.data_path for variable in curve.driver.variables for target in variable.targets]
        if _is_seen(curve) and any(map(_FRAME.search, [curve.driver.expression, *texts])):
            yield _ALWAYS


def _curve_spans(player: Any) -> Iterator[Span]:
    """A cycle counts once, as the result can be looped."""
    for curve in filter(_is_seen, _curves(player)):
        points = curve.keyframe_points or curve.sampled_points
        values = np.empty((len(points), 2), np.float32)
        points.foreach_get("co", values.ravel())
        if any(each.type in ("GENERATOR", "FNGENERATOR", "NOISE") and not each.mute for each in curve.modifiers):
            yield _ALWAYS
        elif len(values) and np.ptp(values[:, 1]) > _LEAST_CHANGE:
            yield _ALWAYS if curve.extrapolation == "LINEAR" else (float(values[0, 0]), float(values[-1, 0]))


def _is_seen(curve: Any) -> bool:
    return not (curve.mute or _UNSEEN.fullmatch(curve.data_path))


def _follows_time(block: Any) -> bool:
    """Without any key."""
    match block.id_type:
        case "OBJECT":
            body = block.rigid_body
            is_simulated = body and body.type == "ACTIVE" and body.enabled and not body.kinematic
            return bool(is_simulated) or any(map(_is_timed, block.modifiers))
        case "NODETREE":
            return any(node.bl_idname in _TIMED_NODES and not node.mute for node in block.nodes)
        case "IMAGE":
            return block.source in ("SEQUENCE", "MOVIE")
        case "VOLUME":
            return bool(block.is_sequence)
    return bool(block.id_type == "CACHEFILE")


def _is_timed(modifier: Any) -> bool:
    if modifier.type != "PARTICLE_SYSTEM":
        return bool(modifier.show_render and modifier.type in _TIMED_MODIFIERS)
    system = modifier.particle_system
    settings = system.settings
    is_scattered = settings.physics_type == "NO" and settings.frame_start == settings.frame_end
    return bool(modifier.show_render and (system.use_hair_dynamics if settings.type == "HAIR" else not is_scattered))
