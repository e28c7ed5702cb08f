"""Steps a scene through time. A simulation that is not baked is right only if it has been through every frame."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeAlias, TypeVar

import bpy

from .simulations import is_simulation, keep, simulate_as_rendered, unbaked_caches

# Takes a few words on what is being done before the first view.
StageListener: TypeAlias = Callable[[str], None]
Moment = TypeVar("Moment", int, float)


class Clock:
    def __init__(self, scene: Any, on_stage: StageListener) -> None:
        self._scene = scene
        self._on_stage = on_stage
        self._start: int | None = None  # of the simulations that still have to be stepped

    def counting(self, doing: str, moments: Sequence[Moment]) -> Iterator[Moment]:
        """The moments, while it tells how far they have got. A long shot takes minutes to go through."""
        for number, moment in enumerate(moments, 1):
            self._on_stage(f"{doing}: {number} of {len(moments)}")
            yield moment
        self._on_stage("Preparing the scene")

    def simulate(self, layer: Any, frames: range) -> None:
        """Run all simulations to the end of `frames`, and come back to the current frame."""
        scene, now = self._scene, self._scene.frame_current
        caches = unbaked_caches(scene)
        has_others = any(is_simulation(modifier) for item in bpy.data.objects for modifier in item.modifiers)
        if not (caches or has_others):
            return
        simulate_as_rendered(scene, layer)
        start = min(frames[0], scene.frame_start, *(cache.frame_start for cache in caches))
        last = frames[-1] + 1  # the vector pass looks one frame ahead
        for frame in self.counting("Simulating", range(start, last + 1)):
            scene.frame_set(frame)
        keep(scene, layer, caches, last)
        self._start = start if has_others else None
        self.go_to(now)

    def go_to(self, frame: int) -> None:
        now = self._scene.frame_current
        if frame == now:
            return
        first = frame if self._start is None else now + 1 if frame > now else min(self._start, frame)
        for each in range(first, frame + 1):
            self._scene.frame_set(each)


def unstretched_range(scene: Any) -> tuple[int, int]:
    """The frames of the keys that the scene's range plays. They are its own unless it has Time Stretching."""
    old, new = scene.render.frame_map_old, scene.render.frame_map_new
    return math.floor(scene.frame_start * old / new), math.ceil(scene.frame_end * old / new)


def unstretch(scene: Any) -> None:
    """A NeRF plays as keys do, so one that had learned the stretching would be stretched twice."""
    if scene.render.frame_map_old != scene.render.frame_map_new:
        now = round(scene.frame_current_final)
        scene.frame_start, scene.frame_end = unstretched_range(scene)
        scene.render.frame_map_new = scene.render.frame_map_old
        scene.frame_set(now)
