"""Which of a scene's objects the cameras see. It needs no evaluation, so the artist's Blender can ask too."""

from collections.abc import Iterator
from typing import Any

from nerfkiln.core.errors import KilnError

from ..options import CaptureOptions

# A custom property on all that NeRF Kiln adds to a scene, so that the next capture leaves it out. Saved in .blends.
RESULT_TAG = "nerfkiln_result"


def objects_of(scene: Any) -> list[Any]:
    """With those of its background scenes, which render too."""
    return [*scene.objects, *objects_of(scene.background_set)] if scene else []


def is_helper(item: Any, options: CaptureOptions) -> bool:
    """Whether an object is an earlier result, or the mesh that carries the cameras: no part of the picture."""
    return bool(item.get(RESULT_TAG)) or any(rig.is_on_mesh and item.name == rig.mesh for rig in options.rigs)


def picked_names(scene: Any, options: CaptureOptions) -> set[str]:
    """The objects that the cameras see."""
    if options.objects is None:
        picked = [item for item in objects_of(scene) if not item.is_shadow_catcher]
    else:
        if missing := [name for name in options.objects if name not in scene.objects]:
            raise KilnError(f'The scene has no object called "{missing[0]}". Pick the objects to capture again.')
        named = set(options.objects)
        picked = [item for item in scene.objects if any(each.name in named for each in _self_and_parents(item))]
    return {item.name for item in picked if item.visible_camera and not (item.is_holdout or is_helper(item, options))}


def owner_of(instance: Any) -> Any:
    """The scene's object that one of a depsgraph's `object_instances` belongs to."""
    return (instance.parent if instance.is_instance else instance.object).original


def nothing_to_capture(options: CaptureOptions) -> KilnError:
    if options.objects is None:
        return KilnError("There is nothing to capture: no object in the scene shows in renders. Add or unhide one.")
    return KilnError("There is nothing to capture: no picked object shows in renders. Pick one, or the whole scene.")


def _self_and_parents(item: Any) -> Iterator[Any]:
    while item:
        yield item
        item = item.parent
