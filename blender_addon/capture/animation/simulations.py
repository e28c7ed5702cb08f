"""Finds the simulations that are not baked. Blender runs them as the viewport evaluates the scene, and keeps the result
for a render only if that has the same points."""

from collections.abc import Iterator
from typing import Any

import bpy

from ..scene.objects import rendered_branches

_PHYSICS = ("CLOTH", "SOFT_BODY", "PARTICLE_SYSTEM", "DYNAMIC_PAINT", "COLLISION", "FLUID")


def unbaked_caches(scene: Any) -> list[Any]:
    return [cache for cache in _point_caches(scene) if not cache.is_baked]


def is_simulation(modifier: Any) -> bool:
    """Of a kind that has no point cache."""
    return modifier.type == "FLUID" or (modifier.type == "NODES" and len(modifier.bakes) > 0)


def simulate_as_rendered(scene: Any, layer: Any) -> None:
    """Give the viewport a render's settings, for all that a simulation starts from or meets."""
    branches = list(rendered_branches(layer.layer_collection))
    for item in scene.objects:
        modifiers = list(item.modifiers)
        ends = [end for end, each in enumerate(modifiers, 1) if each.type in _PHYSICS or is_simulation(each)]
        if not (ends or item.rigid_body or (item.field and item.field.type != "NONE")):
            continue
        if not item.hide_render:
            _change(item, "hide_viewport", False)
            for branch in branches:
                if branch.collection.hide_viewport and item in set(branch.collection.all_objects):
                    branch.collection.hide_viewport = False
        for modifier in modifiers[: max(ends, default=0)]:
            if modifier.type != "COLLISION":  # which has no such switches
                _change(modifier, "show_viewport", modifier.show_render)
            if modifier.type in ("SUBSURF", "MULTIRES"):
                _change(modifier, "levels", modifier.render_levels)
                _change(scene.render, "simplify_subdivision", scene.render.simplify_subdivision_render)
            elif modifier.type == "PARTICLE_SYSTEM" and modifier.particle_system.settings.type != "HAIR":
                _change(modifier.particle_system.settings, "display_percentage", 100)


def keep(scene: Any, layer: Any, caches: list[Any], last_frame: int) -> None:
    """Mark them as baked, or any later change to the scene would throw them away."""
    operators: Any = bpy.ops.ptcache
    refused = []
    for cache in caches:
        with bpy.context.temp_override(scene=scene, point_cache=cache):
            if operators.bake_from_cache.poll():
                operators.bake_from_cache()
            else:
                refused.append(cache)
    if refused:  # Those of linked and overridden objects are baked in memory only along with all others, and anew.
        for cache in refused:
            cache.frame_end = min(cache.frame_end, last_frame)
        with bpy.context.temp_override(scene=scene, view_layer=layer):
            operators.bake_all(bake=True)


def _change(struct: Any, name: str, value: Any) -> None:
    """Setting a value anew would outdate the caches that depend on it."""
    if getattr(struct, name) != value:
        setattr(struct, name, value)


def _point_caches(scene: Any) -> Iterator[Any]:
    item: Any
    if scene.rigidbody_world:
        yield scene.rigidbody_world.point_cache
    for item in bpy.data.objects:
        for system in item.particle_systems:
            if system.settings.type != "HAIR" or system.use_hair_dynamics:
                yield system.point_cache
        for modifier in item.modifiers:
            if modifier.type in ("CLOTH", "SOFT_BODY"):
                yield modifier.point_cache
            elif modifier.type == "DYNAMIC_PAINT" and modifier.canvas_settings:
                yield from (surface.point_cache for surface in modifier.canvas_settings.canvas_surfaces)
