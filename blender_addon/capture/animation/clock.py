"""Steps a scene through time. A simulation that is not baked is right only if it has been through every frame."""

from collections.abc import Iterator
from typing import Any

import bpy


class Clock:
    def __init__(self, scene: Any) -> None:
        self._scene = scene
        self._start: int | None = None  # of the simulations that still have to be stepped

    def simulate(self, frames: range) -> None:
        """Run all simulations to the end of `frames`, and come back to the current frame."""
        scene, now = self._scene, self._scene.frame_current
        caches = [cache for cache in _point_caches(scene) if not cache.is_baked]
        modifiers: list[Any] = [modifier for item in bpy.data.objects for modifier in item.modifiers]
        has_others = any(each.type == "FLUID" or (each.type == "NODES" and len(each.bakes)) for each in modifiers)
        if not (caches or has_others):
            return
        start = min(frames[0], scene.frame_start, *(cache.frame_start for cache in caches))
        for frame in range(start, frames[-1] + 2):  # the vector pass looks one frame ahead
            scene.frame_set(frame)
        for cache in caches:  # or any later change to the scene would throw them away
            with bpy.context.temp_override(scene=scene, point_cache=cache):
                bpy.ops.ptcache.bake_from_cache()
        self._start = start if has_others else None
        self.go_to(now)

    def go_to(self, frame: int) -> None:
        now = self._scene.frame_current
        if frame == now:
            return
        first = frame if self._start is None else now + 1 if frame > now else min(self._start, frame)
        for each in range(first, frame + 1):
            self._scene.frame_set(each)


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
