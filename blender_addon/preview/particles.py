"""Stand-ins for the NeRFs that particles repeat.

A particle repeats an object, but not the collection that it instances. So in a saved file the particles repeat a twin
of the NeRF, which is its stand-in as one object. Wherever the add-on runs, they are given the NeRF back.
"""

from collections.abc import Iterator
from typing import Any

import bpy
from mathutils import Matrix, Vector

from ..scene import nerfs
from . import stand_ins

_ORIGINAL = "nerfkiln_twin_of"  # on a twin, or a collection with twins: the version of this record, and the original
_VERSION = 1


def repeat_twins() -> None:
    """Before a save."""
    for settings in filter(nerfs.is_local, bpy.data.particles):
        if _is_counted(settings) or not any(map(_can_have_twin, _repeated(settings))):
            continue
        if settings.render_type == "OBJECT":
            settings.instance_object = _twin(settings.instance_object)
        else:
            collection = _note_original(bpy.data.collections.new("Stand-Ins"), settings.instance_collection)
            collection.instance_offset = settings.instance_collection.instance_offset
            for obj in _repeated(settings):
                collection.objects.link(_twin(obj) if _can_have_twin(obj) else obj)
            settings.instance_collection = collection


def repeat_nerfs() -> None:
    """After a save, a load, an append or a link."""
    for settings in bpy.data.particles:
        for name in ("instance_object", "instance_collection"):
            if (shown := getattr(settings, name)) and _ORIGINAL in shown:
                setattr(settings, name, shown[_ORIGINAL].get("original"))
    if twins := [block for kind in (bpy.data.objects, bpy.data.collections) for block in kind if block.get(_ORIGINAL)]:
        objects = [block for block in twins if isinstance(block, bpy.types.Object)]
        bpy.data.batch_remove([block for block in twins if block not in objects])  # not with the artist's objects
        stand_ins.discard(objects)


def gaps() -> Iterator[str]:
    """A sentence for each NeRF that gets no twin."""
    for settings in bpy.data.particles:
        for nerf in filter(nerfs.is_nerf, _repeated(settings)):
            if _is_counted(settings) or not _can_have_twin(nerf):
                why = "with Use Count" if _is_counted(settings) else "as its stand-in is no mesh"
                yield f"Without NeRF Kiln, particles will not show {nerf.name}, {why}. Geometry nodes would."


def _repeated(settings: Any) -> list[Any]:
    if settings.users and settings.render_type == "COLLECTION" and settings.instance_collection:
        return list(settings.instance_collection.all_objects)
    return [settings.instance_object] if settings.users and settings.render_type == "OBJECT" else []


def _is_counted(settings: Any) -> bool:
    """Blender would forget the counts if their collection were exchanged."""
    return settings.render_type == "COLLECTION" and settings.use_collection_count


def _can_have_twin(obj: Any) -> bool:
    """Only a plain mesh can. Smoke is made by a modifier, which particles may leave out."""
    return nerfs.is_nerf(obj) and any(each.type == "MESH" and not each.modifiers for each in stand_ins.objects(obj))


def _twin(nerf: Any) -> Any:
    shown = stand_ins.objects(nerf)[0]
    mesh = shown.data.copy()
    mesh.transform(
        Matrix.Translation(Vector(stand_ins.anchor(nerf) - nerf.nerfkiln.centre)) @ shown.matrix_basis, shape_keys=True
    )
    twin = _note_original(bpy.data.objects.new(f"{nerf.name} Twin", mesh), nerf)
    twin.matrix_world = nerf.matrix_world
    twin.use_fake_user = True  # Particles do not count as its users, so it would not be saved.
    twin.hide_render = nerf.hide_render
    return twin


def _note_original(twin: Any, original: Any) -> Any:
    twin[_ORIGINAL] = {"version": _VERSION, "original": original}
    return twin
