"""NeRF Kiln's Blender add-on. Importing it imports nothing of Blender, so that `link` works anywhere."""

from contextlib import ExitStack
from importlib import import_module

# Each may have `classes`, and a `register(undo)` for anything else. A panel must come after its parent.
_MODULES = (
    # Settings
    "ui.preferences",
    "ui.scene_settings",
    "ui.object_settings",
    "ui.jobs",
    # Making a NeRF
    "ui.bake",
    "ui.capture",
    "workflows.sketch",
    "ui.subject_overlay",
    "ui.train",
    # The list of NeRFs
    "ui.assets",
    "ui.assets_panel",
    "ui.nerf_object",
    "ui.ray_probe",
    # Rendering them
    "ui.render",
    # What is made from them
    "ui.levelling",
    "ui.results",
    "ui.export",
    "workflows.assets.events",
    # Last, so that it is the first to be undone
    "workflows.events",
)

_registered = ExitStack()  # undoes, in reverse, all that `register` did


def register() -> None:
    import bpy

    with ExitStack() as undo:
        for module in [import_module(f".{name}", __name__) for name in _MODULES]:
            for cls in getattr(module, "classes", ()):
                bpy.utils.register_class(cls)
                undo.callback(bpy.utils.unregister_class, cls)
            if hasattr(module, "register"):
                module.register(undo)
        _registered.push(undo.pop_all())


def unregister() -> None:
    _registered.close()
