"""Swap: a NeRF, or its mesh, takes the place of its source in the viewport and in renders, and gives it back.

The source stays, hidden, and its replacement becomes its child. So the replacement follows whatever moves the source,
be it a parent, keys, constraints or physics, and the source's own children stay where they are. A replacement that
plays an animation has learned that motion already, so it follows only the nearest parent that did not move.
"""

import contextlib
from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
from mathutils import Matrix, Vector

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.instances import is_invertible

from ..capture.scene.objects import RAY_SWITCHES, SHOWN_TAG, SWAPPED_TAG
from . import nerfs, placing, sources
from .animated import PLACE, animated_paths, lineage, moves_by_itself

Replacement = Literal["NERF", "MESH"]

# Custom properties, saved in the .blend.
_VERSION = 1  # of these two records, and of the source's SHOWN_TAG
_OWN_STATE = "nerfkiln_before_swap"  # on a replacement: all that swapping back restores
_ADJUSTMENT = "nerfkiln_adjustment"  # on a replacement: how the artist moved or keyed it while it was swapped in

_PIN = "NeRF Swap"  # the name of our constraints
_PLACE = (*PLACE, "parent_vertices")
_SETTINGS = ("parent_type", "parent_bone", "hide_render", "hide_viewport")
_REPEATS = ("VERTS", "FACES")  # an object that instances on these would repeat its new child on each


def swapped(nerf: Any) -> Replacement | Literal[""]:
    if _OWN_STATE in nerf:
        return "NERF"
    return "MESH" if nerf.nerfkiln.mesh and _OWN_STATE in nerf.nerfkiln.mesh else ""


def swap_in(scene: Any, nerf: Any, kind: Replacement) -> str:
    """Return what the artist should know, if anything."""
    captured = sources.as_captured(scene, nerf)
    originals = [obj for obj, _ in captured]
    obj = nerf if kind == "NERF" else nerf.nerfkiln.mesh
    _check(scene, nerf, obj, originals)
    swap_back(scene, nerf)
    for other in nerfs.in_scene(scene):
        # A copy of the same NeRF is meant to show beside it. Another bake of the same source is not.
        is_rival = swapped(other) and other.nerfkiln.model != nerf.nerfkiln.model
        if is_rival and not set(originals).isdisjoint(sources.objects(scene, other)):
            swap_back(scene, other)

    lead, captured_at = _anchor(captured)
    anchor, captured_at = _carrier(nerf, lead, captured_at) if _plays(obj) else (lead, captured_at)
    _remember(scene, obj)
    _follow(obj, anchor, captured_at)
    _move_to_collections(scene, obj, _collections(scene, lead or originals[0]))
    for original in originals:
        _hide(scene, original)
    apart = [each.name for each in originals if anchor and each != anchor and moves_by_itself(each)]
    if not (anchor and apart) or _plays(obj):
        return ""
    return f"It moves as one piece, with {anchor.name}. The motion of {apart[0]} is left out."


def follow_new_parent(scene: Any, nerf: Any) -> None:
    """A character whose root has keys is moved by giving it a parent. What plays in its place then gets that too."""
    obj = nerf if swapped(nerf) == "NERF" else nerf.nerfkiln.mesh
    if not (swapped(nerf) and _plays(obj) and (captured := sources.as_captured(scene, nerf))):
        return
    anchor, captured_at = _carrier(nerf, *_anchor(captured))
    state = obj[_OWN_STATE]
    if anchor and anchor != state.get("anchor") and obj not in lineage(anchor):
        state["anchor"] = obj.parent = anchor
        shift = Matrix.Translation(Vector(_origin(obj)) - Vector(state["rest"]))
        obj.matrix_parent_inverse = captured_at.inverted() @ shift


def swap_back(scene: Any, nerf: Any) -> None:
    if kind := swapped(nerf):
        _restore(scene, nerf if kind == "NERF" else nerf.nerfkiln.mesh)
        for original in sources.objects(scene, nerf):
            _show(scene, original)


def withdraw(scene: Any, nerf: Any) -> None:
    """Before a NeRF is deleted. Its source stays hidden while a duplicate stands in that place too."""
    originals = set(sources.objects(scene, nerf))
    others = (other for other in nerfs.in_scene(scene) if other != nerf and swapped(other))
    if all(originals.isdisjoint(sources.objects(scene, other)) for other in others):
        swap_back(scene, nerf)


@contextlib.contextmanager
def unswapped(scene: Any, nerf: Any) -> Iterator[None]:
    """The source shows meanwhile. The NeRF may get a new model, mesh and record of its source."""
    kind = swapped(nerf)
    swap_back(scene, nerf)
    try:
        yield
    finally:
        if kind:
            swap_in(scene, nerf, kind)


def _check(scene: Any, nerf: Any, obj: Any, originals: list[Any]) -> None:
    if not originals:
        raise KilnError(f"The source of {nerf.name} is not in this scene, so there is nothing to swap with.")
    if obj is None or obj.name not in scene.objects:
        raise KilnError(f"{nerf.name} has no mesh from Bake in this scene. Swap the NeRF in, or press Bake.")
    for original in originals:
        if not original.is_editable:
            raise KilnError(f"{original.name} is linked, so it cannot be hidden. Make a library override of it.")
        if obj in lineage(original.parent):
            raise KilnError(f"{original.name} is a child of {obj.name}, which cannot then follow it. Clear its parent.")


def _anchor(captured: list[tuple[Any, Matrix]]) -> tuple[Any | None, Matrix]:
    """The source object to follow, and its matrix at the capture: the largest of those at the top."""
    able = {obj: at for obj, at in captured if obj.instance_type not in _REPEATS and is_invertible(np.array(at))}
    tops = [obj for obj in able if able.keys().isdisjoint(lineage(obj.parent))]
    anchor = max(tops, key=lambda obj: obj.dimensions.length, default=None)
    return anchor, able.get(anchor, Matrix())


def _plays(obj: Any) -> bool:
    return bool(obj.nerfkiln.moves if nerfs.is_nerf(obj) else placing.PLAYS in obj)


def _carrier(nerf: Any, lead: Any | None, captured_at: Matrix) -> tuple[Any | None, Matrix]:
    """As `_anchor`, which gave these, for a replacement that plays the source's animation."""
    entry = next((each for each in nerf.nerfkiln.source.objects if lead and each.uid == lead.session_uid), None)
    if entry and not entry.mover:
        return lead, captured_at
    chain = lineage(lead)
    if entry is None or not 0 < entry.mover < len(chain) or not is_invertible(np.reshape(entry.base, (4, 4))):
        return None, Matrix()
    return chain[entry.mover], _matrix(entry.base) @ sources.link_of(chain[entry.mover - 1]).inverted_safe()


def _remember(scene: Any, obj: Any) -> None:
    state = {name: list(getattr(obj, name)) for name in _PLACE} | {name: getattr(obj, name) for name in _SETTINGS}
    state["version"] = _VERSION
    state["parent"] = obj.parent
    state["parent_inverse"] = np.ravel(obj.matrix_parent_inverse).tolist()
    state["collections"] = "\n".join(collection.name for collection in _collections(scene, obj))
    state["over_source"] = obj.nerfkiln.over_source
    obj[_OWN_STATE] = state
    obj.nerfkiln["over_source"] = False  # which would draw it before its true depth. Set like this, nothing moves.


def _follow(obj: Any, anchor: Any | None, captured_at: Matrix) -> None:
    origin = Vector(_origin(obj))
    adjustment = obj.get(_ADJUSTMENT, {})
    basis = _matrix(adjustment["basis"]) if adjustment else Matrix.Translation(origin)
    # The place in which it fits stays the same number, so that keys on it still hold after a Rebake moves the origin.
    rest = Vector(adjustment.get("rest", origin))
    shift = Matrix.Translation(origin - rest)
    obj[_OWN_STATE]["rest"] = rest if anchor else origin
    obj[_OWN_STATE]["anchor"] = obj.parent = anchor
    obj.parent_type = "OBJECT"
    obj.matrix_parent_inverse = captured_at.inverted() @ shift
    obj.matrix_basis = basis if anchor else shift @ basis
    obj.hide_render = obj.hide_viewport = False
    if moves_by_itself(obj) and not adjustment.get("is_animated"):
        _pin(obj)
    if (
        anchor
        and not _plays(obj)
        and "hide_render" in animated_paths(anchor)
        and "hide_render" not in animated_paths(obj)
    ):
        obj[_OWN_STATE]["has_driver"] = True
        driver = obj.driver_add("hide_render").driver
        driver.type = "SUM"  # which needs no Python
        target = driver.variables.new().targets[0]
        target.id = anchor
        target.data_path = "hide_render"


def _pin(obj: Any) -> None:
    """Overrule the object's own animation and constraints, which are left as they are."""
    location, rotation, scale = obj.matrix_basis.decompose()
    for kind, values in (("LOCATION", location), ("ROTATION", rotation.to_euler()), ("SCALE", scale)):
        limit = obj.constraints.new(f"LIMIT_{kind}")
        limit.name = f"{_PIN} {kind.title()}"
        limit.owner_space = "LOCAL"
        for axis, value in zip("xyz", values, strict=True):
            for switch in ("limit",) if kind == "ROTATION" else ("min", "max"):
                setattr(limit, f"use_{switch}_{axis}", True)
            setattr(limit, f"min_{axis}", value)
            setattr(limit, f"max_{axis}", value)


def _restore(scene: Any, obj: Any) -> None:
    state = obj[_OWN_STATE].to_dict()
    del obj[_OWN_STATE]
    pins = [each for each in obj.constraints if each.name.startswith(_PIN)]
    for pin in pins:
        obj.constraints.remove(pin)
    if not pins:
        basis = np.ravel(obj.matrix_basis).tolist()
        obj[_ADJUSTMENT] = {"version": _VERSION, "basis": basis, "rest": state["rest"]}
        obj[_ADJUSTMENT]["is_animated"] = moves_by_itself(obj)
    if state.get("has_driver"):
        obj.driver_remove("hide_render")
    obj.parent = state.get("parent")
    for name in (*_SETTINGS, *_PLACE):
        setattr(obj, name, state[name])
    obj.matrix_parent_inverse = _matrix(state["parent_inverse"])
    obj.nerfkiln["over_source"] = state["over_source"]
    names = state["collections"].split("\n")
    _move_to_collections(scene, obj, [each for each in _all_collections(scene) if each.name in names])


def _hide(scene: Any, obj: Any) -> None:
    """Keys on its render toggle would overrule that, so then it is hidden from every kind of ray instead."""
    _show(scene, obj)  # A replacement that was deleted has left its record behind.
    is_keyed = "hide_render" in animated_paths(obj)
    rays = [ray for ray in RAY_SWITCHES if is_keyed and getattr(obj, ray)]
    layers = [layer for layer in scene.view_layers if obj.name in layer.objects and not obj.hide_get(view_layer=layer)]
    shown = {"version": _VERSION, "rays": dict.fromkeys(rays, True), "layers": "\n".join(each.name for each in layers)}
    if not is_keyed and not obj.hide_render:
        obj[SWAPPED_TAG] = obj.hide_render = True
    for ray in rays:
        setattr(obj, ray, False)
    for layer in layers:
        obj.hide_set(True, view_layer=layer)
    obj[SHOWN_TAG] = shown


def _show(scene: Any, obj: Any) -> None:
    if SHOWN_TAG not in obj:
        return
    shown = obj[SHOWN_TAG].to_dict()
    del obj[SHOWN_TAG]
    if obj.pop(SWAPPED_TAG, False):
        obj.hide_render = False
    for ray in shown["rays"]:
        setattr(obj, ray, True)
    for layer in scene.view_layers:
        if layer.name in shown["layers"].split("\n") and obj.name in layer.objects:
            obj.hide_set(False, view_layer=layer)


def _move_to_collections(scene: Any, obj: Any, wanted: list[Any]) -> None:
    """In the source's collections, it is in the source's view layers, and in their instances."""
    present = _collections(scene, obj)
    for collection in wanted:
        if collection not in present:
            collection.objects.link(obj)
    for collection in present if wanted else ():
        if collection not in wanted:
            collection.objects.unlink(obj)
    for layer in scene.view_layers:
        layer.update()


def _collections(scene: Any, obj: Any) -> list[Any]:
    own = obj.users_collection
    return [each for each in _all_collections(scene) if each in own]


def _all_collections(scene: Any) -> list[Any]:
    """Of the scene, and able to take an object."""
    every = (scene.collection, *scene.collection.children_recursive)
    return [each for each in every if not (each.library or each.override_library)]


def _origin(obj: Any) -> Any:
    """In the model's world."""
    return obj.nerfkiln.centre if nerfs.is_nerf(obj) else obj[placing.ORIGIN]


def _matrix(values: Any) -> Matrix:
    return Matrix(np.reshape(values, (4, 4)).tolist())
