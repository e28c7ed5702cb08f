"""Adding NeRF objects, finding a lost model, and looking closely at one: through held-out views, and along a ray."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy

from nerfkiln.core.cameras import Camera
from nerfkiln.core.disk import USERS
from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.instances import MOST_REGIONS, NerfInstance
from nerfkiln.protocol.messages import Describe, ModelFacts, ProbeRay, RaySamples

from ..link.steps import Steps
from ..scene import cameras, nerfs, placing, touches
from . import animations, backend, datasets
from .session import SceneRef, session

_VIEW_NUMBER = "nerfkiln_held_out"  # on the camera that steps through the held-out views
_VIEW_ZOOM = -4  # at which a picture that is taller than the scene's frame still fits the viewport


def add_steps(scene: SceneRef, model: Path) -> Steps[str]:
    facts = yield from _describe(model)
    dataset = model.with_name("dataset")
    obj = nerfs.add(scene.get(), model, dataset if dataset.is_dir() else None, facts.bounds, facts.moves, up=facts.up)
    animations.play_as_captured(obj, facts)
    nerfs.make_current(scene.get(), obj)
    return f"Added {obj.name}."


def locate_steps(scene: SceneRef, model: Path) -> Steps[str]:
    """For every object that has lost the same model as the current one."""
    lost = nerfs.describe(nerfs.current_object(scene.get())).model
    facts = yield from _describe(model)
    is_bake_folder = model.with_name(USERS).exists()
    for obj in nerfs.showing(scene.get(), lost):
        settings = obj.nerfkiln
        dataset = nerfs.describe(obj).dataset
        if dataset and not dataset.exists() and (moved := model.with_name(dataset.name)).exists():
            dataset = moved
        has_moved = bool(settings.folder) and is_bake_folder  # Any other file is the artist's, which Delete must leave.
        nerfs.set_paths(obj, model=model, dataset=dataset, folder=model.parent if has_moved else None)
        if not has_moved:
            settings.centre = facts.bounds.mean(0)
        settings.size = facts.bounds[1] - facts.bounds[0]
        settings.moves = facts.moves
        settings.disk_bytes = nerfs.bytes_on_disk(obj)
    return f"Found {model.name}."


def add_region(scene: Any, shape: str, role: str) -> None:
    """It becomes the selection, ready to be moved."""
    nerf = nerfs.current_object(scene)
    if len(nerfs.describe(nerf).regions) >= MOST_REGIONS:
        raise KilnError(f"{nerf.name} has {MOST_REGIONS} regions, which is the limit. Delete one, or switch one off.")
    region = nerfs.add_region(nerf, shape, role)
    layer = placing.view_layer(scene)
    layer.update()
    if region.name in layer.objects:
        for obj in list(layer.objects.selected):
            obj.select_set(False)
        region.select_set(True)
        layer.objects.active = region


def held_out_steps(scene: Any) -> Steps[list[Camera]]:
    """Of the current NeRF. Reading may take long, as of a zip that is not yet unpacked."""
    dataset = nerfs.describe(nerfs.current_object(scene)).dataset
    assert dataset
    views = [frame.camera for frame in (yield from datasets.read_steps(dataset)).test]
    if not views:
        raise KilnError(f"{dataset} has no held-out views.")
    return views


def look_through_next(scene: Any, space: Any, views: list[Camera]) -> None:
    """The viewport gets a camera of its own, so the scene's stays."""
    number = 0
    for old in [obj for obj in scene.objects if obj.type == "CAMERA" and _VIEW_NUMBER in obj]:
        number = (old[_VIEW_NUMBER] + 1) % len(views)
        if touches.is_untouched(old):
            bpy.data.batch_remove([old, old.data])
        else:
            del old[_VIEW_NUMBER]
    camera = cameras.new_camera("Held-Out View", views[number], cameras.typical_reach(views))
    camera[_VIEW_NUMBER] = number
    camera.data.show_passepartout = False
    placing.add_to_scene(scene, [camera])
    touches.leave(camera)
    space.use_local_camera = True
    space.camera = camera
    space.region_3d.view_perspective = "CAMERA"
    space.region_3d.view_camera_zoom = _VIEW_ZOOM
    space.region_3d.view_camera_offset = (0, 0)


def probe_ray(instance: NerfInstance, column: float, row: float) -> Steps[RaySamples | None]:
    """The ray at a place in the instance's picture, whose rows run down; None if it meets nothing."""
    camera = instance.camera
    one_pixel = replace(camera, width=1, height=1, cx=camera.cx - column + 0.5, cy=camera.cy - row + 0.5)
    instance = replace(instance, camera=one_pixel)
    if route := session.connections.live.get(Path(instance.model)):
        connection = route.connection
        instance = replace(instance, model=route.model)
    else:
        connection = session.connections.local() or (yield from backend.connect_locally())
    ray = yield from connection.ask(ProbeRay(instance))
    return ray if len(ray.weights) else None


def _describe(model: Path) -> Steps[ModelFacts]:
    connection = yield from backend.connect_locally()
    return (yield from connection.ask(Describe(str(model)), "Opening the model"))
