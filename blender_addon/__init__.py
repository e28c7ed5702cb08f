"""NeRF Kiln's Blender add-on. Importing it imports nothing of Blender, so that `link` works anywhere."""

from importlib import import_module
from types import ModuleType

# In the order of registration. Each has `classes`, and may have `HANDLERS`, by their names in
# bpy.app.handlers, and `register` and `unregister` for anything else.
_MODULES = (
    "ui.preferences",
    "ui.settings",
    "ui.object_settings",
    "ui.jobs",
    "ui.workspace",
    "ui.saving",
    "ui.live",
    "ui.install_operators",
    "ui.train_operators",
    "ui.object_operators",
    "ui.ray_probe",
    "ui.render_operators",
    "ui.bake",
    "ui.panel",
    "ui.train_panel",
    "ui.result_shapes",
    "ui.result_views",
    "ui.result_panel",
    "ui.object_panel",
    "ui.capture_operators",
    "ui.capture_overlay",
    "ui.capture_panel",
    "ui.photos",
    "ui.recipes",
)


def _modules() -> list[ModuleType]:
    return [import_module(f".{name}", __name__) for name in _MODULES]


def register() -> None:
    import bpy

    for module in _modules():
        for cls in module.classes:
            bpy.utils.register_class(cls)
        for name, handler in getattr(module, "HANDLERS", {}).items():
            getattr(bpy.app.handlers, name).append(handler)
        if hasattr(module, "register"):
            module.register()


def unregister() -> None:
    import bpy

    # Jobs go first: as they stop, they still read the settings and use the backend.
    import_module(".ui.jobs", __name__).cancel_all()
    for module in reversed(_modules()):
        if hasattr(module, "unregister"):
            module.unregister()
        for name, handler in getattr(module, "HANDLERS", {}).items():
            getattr(bpy.app.handlers, name).remove(handler)
        for cls in reversed(module.classes):
            bpy.utils.unregister_class(cls)
