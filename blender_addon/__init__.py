"""NeRF Kiln's Blender add-on. Importing it imports nothing of Blender, so that `link` works anywhere."""

from contextlib import ExitStack
from importlib import import_module

# Their NERFKILN_ classes are registered in the order of definition, so a panel must come after its parent. A module
# may have a `register(undo)` for anything else.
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
    "ui.timeline",
    "ui.nerf_object",
    "ui.ray_probe",
    # Rendering them
    "ui.render",
    # What is made from them
    "ui.levelling",
    "ui.results",
    "ui.export",
    "ui.sequences",
    "workflows.assets.events",
    # What they leave on disk
    "ui.storage",
    "workflows.storage.unsaved",
    # Last, so that it is the first to be undone
    "workflows.events",
)

_registered = ExitStack()  # undoes, in reverse, all that `register` did


def register() -> None:
    import bpy

    with ExitStack() as undo:
        for module in [import_module(f".{name}", __name__) for name in _MODULES]:
            for name, cls in vars(module).items():
                if name.startswith("NERFKILN_") and cls.__module__ == module.__name__:
                    if issubclass(cls, bpy.types.Operator):  # NERFKILN_OT_bake is bpy.ops.nerfkiln.bake
                        cls.bl_idname = name.replace("_OT_", ".").lower()
                    bpy.utils.register_class(cls)
                    undo.callback(bpy.utils.unregister_class, cls)
            if hasattr(module, "register"):
                module.register(undo)
        _registered.push(undo.pop_all())


def unregister() -> None:
    _registered.close()
