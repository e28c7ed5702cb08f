"""NeRF Kiln's Blender add-on. Importing it imports nothing of Blender, so that `link` works anywhere."""

from contextlib import ExitStack

_registered = ExitStack()  # undoes, in reverse, all that `register` did


def register() -> None:
    import bpy

    from .ui import (
        bake,
        capture,
        datasets,
        jobs,
        nerf_object,
        object_settings,
        preferences,
        ray_probe,
        render,
        results,
        rig_overlay,
        scene_settings,
        train,
    )
    from .workflows import events

    # A panel must come after its parent, and sub-panels show in this order.
    modules = (
        preferences,
        scene_settings,
        object_settings,
        jobs,
        bake,
        capture,
        train,
        datasets,
        results,
        nerf_object,
        ray_probe,
        render,
    )
    with ExitStack() as undo:
        for module in modules:
            for cls in module.classes:
                bpy.utils.register_class(cls)
                undo.callback(bpy.utils.unregister_class, cls)
        for module in (scene_settings, object_settings, rig_overlay, train, nerf_object, ray_probe, render, events):
            module.register(undo)
        _registered.push(undo.pop_all())


def unregister() -> None:
    _registered.close()
