"""A digest of a subject and of its surroundings, by which a NeRF knows that its source has changed.

It is taken in the artist's own Blender, so it evaluates nothing, and pauses between short stretches of reading.
Names, the selection, our own results and a swap leave it as it is.
"""

import functools
import json
import math
import re
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal

import bpy

from ...link.steps import Steps, in_thread
from .blocks import BlockReader, BlockReading, joint_digest, keys_of, reached_from
from .objects import RAY_SWITCHES, RESULT_TAG, SWAPPED_TAG, has_geometry, rays_swapped_out, rendered_objects
from .outside_files import FileUse

_VERSION = 2
_STRETCH_SECONDS = 0.02  # about one redraw
_ROWS_A_STRETCH = 5000  # of vertices with weights, and of hairs, which can only be read one by one
_MOST_PIXELS = 1 << 22  # of an unsaved image. A larger one would hold Blender after every stroke
_NAMED_FOR_SHOW = (bpy.types.ID, bpy.types.Node, bpy.types.Modifier, bpy.types.Constraint, bpy.types.ViewLayer)
# Of the render settings, what decides the light. The rest is how long a picture takes, and which files it becomes.
_LOOKS = {
    "Scene": re.compile(r"world|cycles|render|animation_data|(use_)?gravity"),
    "RenderSettings": re.compile(r"use_simplify|simplify_\w+_render|hair_\w+"),
    "ViewLayer": re.compile(r"\w+_override|use_(sky|solid|strand|volumes|grease_pencil)"),
    # Importing splats may raise the transparent bounces.
    "CyclesRenderSettings": re.compile(
        r"(?!transparent)\w+_bounces|caustics_\w+|sample_clamp_\w+|blur_glossy|film_(exposure|transparent_\w+)"
        r"|\w*fast_gi\w*|ao_bounces_render|dicing_rate|texture_limit_render|shading_system"
    ),
}

# By a packed file's block, address and size. Reading a large one cannot be paused, so it is done once.
_packed_digests: dict[tuple[int, int, int], str] = {}

Change = Literal["", "SOURCE", "SURROUNDINGS"]


class Stamper:
    """It reads each block once, however many stamps need it. So take a new one after an edit."""

    def __init__(self, patience: float = _STRETCH_SECONDS) -> None:
        """`patience` is the seconds before its first pause."""
        self._reader = _StampReader()
        self._readings: dict[int, BlockReading] = {}
        self._files: dict[FileUse, str] = {}
        self._pause_at = time.thread_time() + patience

    def stamp_steps(self, scene: Any, layer: Any, objects: Sequence[Any]) -> Steps[str]:
        """Text that can be stored, for `change_steps`. Empty in Edit Mode, where meshes are not up to date."""
        return "" if _is_editing(scene) else json.dumps((yield from self._read(scene, layer, objects)))

    def change_steps(self, scene: Any, objects: Sequence[Any], stamp: str) -> Steps[Change]:
        """Empty if nothing has, or if that cannot be known: at another frame, in Edit Mode, or from this stamp."""
        if not is_comparable(stamp) or _is_editing(scene):
            return ""
        then = json.loads(stamp)
        now = yield from self._read(scene, scene.view_layers.get(str(then.get("layer")), scene.view_layers[0]), objects)
        for key in ("SOURCE", "SURROUNDINGS"):
            if then.get(key) != now[key] and (then.get("frame") == now["frame"] or key not in now["animated"]):
                return key
        return ""

    def digests_steps(self, scene: Any, layer: Any, objects: Sequence[Any]) -> Steps[dict[Any, str]]:
        """One for each object, and one for the scene's own light. It is for a Blender in which nobody can undo."""
        yield from self._read(scene, layer, objects)
        rendered = rendered_objects(scene, layer)
        roots = {item: _showing(item, layer, rendered) for item in objects} | {scene: None}
        return {
            root: joint_digest({root.session_uid: fact}, self._readings, self._files) for root, fact in roots.items()
        }

    def _read(self, scene: Any, layer: Any, objects: Sequence[Any]) -> Steps[dict[str, Any]]:
        rendered = rendered_objects(scene, layer)
        others = [item for item in rendered.difference(objects) if item.type == "LIGHT" or has_geometry(item)]

        def roots(items: Iterable[Any]) -> dict[int, Any]:
            return {item.session_uid: _showing(item, layer, rendered) for item in items if RESULT_TAG not in item}

        groups = {"SOURCE": roots(objects), "SURROUNDINGS": roots(others) | {scene.session_uid: None}}
        stamp = {"version": [_VERSION, *bpy.app.version[:2]], "layer": layer.name, "frame": scene.frame_current_final}
        self._readings[scene.session_uid] = self._reader.read(scene, layer)
        # From here on it knows blocks by their session_uids alone: an undo during a pause frees them all.
        waiting = [*self._readings[scene.session_uid].links, *groups["SOURCE"], *groups["SURROUNDINGS"]]
        yield from self._read_blocks(waiting)
        if uses := {use for reading in self._readings.values() for use in reading.files} - self._files.keys():
            self._files |= yield from in_thread(lambda: {use: use.digest() for use in uses})
        reached = {key: reached_from(group, self._readings).values() for key, group in groups.items()}
        stamp["animated"] = [key for key in groups if any(reading.is_animated for reading in reached[key])]
        return stamp | {key: joint_digest(group, self._readings, self._files) for key, group in groups.items()}

    def _read_blocks(self, waiting: list[int]) -> Steps[None]:
        blocks = _blocks_by_uid()
        while waiting:
            if (uid := waiting.pop()) in self._readings:
                continue
            reading = self._readings[uid] = self._reader.read(blocks[uid]) if uid in blocks else BlockReading()
            waiting += reading.links
            for add_part in [*self._reader.take_parts(), lambda block, reading: None]:
                if time.thread_time() > self._pause_at:
                    yield None
                    blocks = _blocks_by_uid()
                    self._pause_at = time.thread_time() + _STRETCH_SECONDS
                if uid in blocks:
                    add_part(blocks[uid], reading)


def is_comparable(stamp: str) -> bool:
    """Not if it was taken in Edit Mode, or by a Blender that lists other properties."""
    try:
        return json.loads(stamp)["version"] == [_VERSION, *bpy.app.version[:2]]
    except (ValueError, TypeError, KeyError):
        return False


def digest_of_mesh(mesh: Any) -> str:
    """Of its geometry and materials, at once. Another version of Blender may give another."""
    reader = _MeshReader()
    reader.met[mesh.session_uid] = mesh
    readings = {}
    while reader.met:
        uid, block = reader.met.popitem()
        if uid not in readings:
            readings[uid] = reader.read(block)
            for add_part in reader.take_parts():
                add_part(block, readings[uid])
    files = {use: use.digest() for reading in readings.values() for use in reading.files}
    return joint_digest({mesh.session_uid: None}, readings, files)


def _is_editing(scene: Any) -> bool:
    return any(item.mode == "EDIT" for item in scene.objects)


def _showing(item: Any, layer: Any, rendered: set[Any]) -> tuple[bool, ...]:
    return item in rendered, item.holdout_get(view_layer=layer), item.indirect_only_get(view_layer=layer)


def _blocks_by_uid() -> dict[int, Any]:
    kinds = (getattr(bpy.data, spec.identifier) for spec in bpy.data.bl_rna.properties if spec.type == "COLLECTION")
    return {block.session_uid: block for kind in kinds for block in kind}


class _StampReader(BlockReader):
    """It puts off what grows with a mesh's size, as parts between which there may be a pause."""

    def __init__(self) -> None:
        super().__init__()
        self._parts: list[Callable[[Any, BlockReading], None]] = []

    def take_parts(self) -> list[Callable[[Any, BlockReading], None]]:
        """Those of the last block. Each takes that block and its reading."""
        parts, self._parts = self._parts, []
        return parts

    def read(self, block: Any, *parts: Any) -> BlockReading:
        reading = super().read(block, *parts)
        if block.id_type == "OBJECT":  # as it would be without a swap
            reading.add(block.hide_render and SWAPPED_TAG not in block)
            reading.add([getattr(block, ray) or ray in rays_swapped_out(block) for ray in RAY_SWITCHES])
            if block.type == "MESH" and block.vertex_groups:
                starts = range(0, len(block.data.vertices), _ROWS_A_STRETCH)
                self._parts += [functools.partial(_add_weights, start) for start in starts]
        return reading

    def is_left_out(self, block: Any) -> bool:
        """A driver may point to a scene, but what it drives is read."""
        return block.id_type == "SCENE" or (block.id_type == "OBJECT" and RESULT_TAG in block)

    def counts(self, struct: Any, spec: Any) -> bool:
        name = spec.identifier
        if looks := _LOOKS.get(struct.bl_rna.identifier):
            return bool(looks.fullmatch(name))
        is_another_addons = spec.is_runtime and isinstance(struct, bpy.types.ID) and not name.startswith("cycles")
        is_swapped = isinstance(struct, bpy.types.Object) and name in ("hide_render", *RAY_SWITCHES)
        is_label = name == "name" and isinstance(struct, _NAMED_FOR_SHOW)
        return not (is_another_addons or is_swapped or is_label) and super().counts(struct, spec)

    def custom_properties(self, owner: Any) -> dict[str, Any]:
        """A group is the settings of an add-on, which may be disabled now."""
        return {key: value for key, value in super().custom_properties(owner).items() if not hasattr(value, "to_dict")}

    def add_attribute(self, owner: Any, attribute: Any, reading: BlockReading) -> None:
        if isinstance(owner, bpy.types.ID):
            self._parts.append(functools.partial(self._add_named_attribute, attribute.name))
        else:
            super().add_attribute(owner, attribute, reading)

    def add_pixels(self, image: Any, reading: BlockReading) -> None:
        reading.add("unsaved")
        if math.prod(image.size) <= _MOST_PIXELS:
            super().add_pixels(image, reading)

    def add_hair(self, system: Any, reading: BlockReading) -> None:
        starts = range(0, len(system.particles), _ROWS_A_STRETCH)
        self._parts += [functools.partial(_add_strands, system.name, start) for start in starts]

    def digest_of_packed(self, file: Any) -> str:
        key = file.id_data.session_uid, file.as_pointer(), file.size
        if key not in _packed_digests:
            _packed_digests[key] = super().digest_of_packed(file)
        return _packed_digests[key]

    def _add_named_attribute(self, name: str, block: Any, reading: BlockReading) -> None:
        if attribute := block.attributes.get(name):
            super().add_attribute(block, attribute, reading)


class _MeshReader(_StampReader):
    """Which pose a moving mesh shows, and when, is no part of its geometry."""

    def counts(self, struct: Any, spec: Any) -> bool:
        is_timing = isinstance(struct, bpy.types.Key) and spec.identifier in ("eval_time", "animation_data")
        return not is_timing and super().counts(struct, spec)


def _add_weights(start: int, item: Any, reading: BlockReading) -> None:
    vertices = item.data.vertices[start : start + _ROWS_A_STRETCH] if item.type == "MESH" else ()
    reading.add([[(each.group, each.weight) for each in vertex.groups] for vertex in vertices])


def _add_strands(name: str, start: int, item: Any, reading: BlockReading) -> None:
    if system := item.particle_systems.get(name):
        reading.add_arrays(map(keys_of, system.particles[start : start + _ROWS_A_STRETCH]))
