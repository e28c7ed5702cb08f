"""Adding NeRF objects and their regions, finding a lost model, and looking through held-out views."""

from pathlib import Path
from typing import Any

import bpy
import numpy as np
from bpy.props import EnumProperty, StringProperty

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset

from ..importers import cameras, placing
from ..link import connections
from ..link.steps import Status, Steps
from ..preview import objects
from . import nerfs, workspace
from .install_operators import ready_backend
from .jobs import JobOperator, SceneRef

_VIEW_NUMBER = "nerfkiln_held_out"  # on the camera that steps through the held-out views


def _inspect(model: Path) -> Steps[tuple[np.ndarray, bool]]:
    """Its bounds, and whether it moves."""
    connection = connections.connect((yield from ready_backend()))
    done = yield from connection.wait(
        connection.call("describe", model=str(model)), lambda _: Status("Opening the model")
    )
    return np.array(done["result"]["bounds"]), done["result"]["moves"]


class ModelChooser(JobOperator):
    """Clicked, it first asks for a model's file."""

    def invoke(self, context: bpy.types.Context, event: bpy.types.Event) -> set[Any]:
        if self.properties.is_property_set("filepath"):
            return super().invoke(context, event)
        self._is_choosing = True
        context.window_manager.fileselect_add(self)
        return {"RUNNING_MODAL"}

    def execute(self, context: bpy.types.Context) -> set[Any]:
        if not getattr(self, "_is_choosing", False):
            return super().execute(context)
        # The file browser would have the job run to its end at once, so it starts afresh, as if clicked.
        getattr(bpy.ops.nerfkiln, self.properties.bl_rna.identifier.split("_OT_")[1])(  # type: ignore[attr-defined]
            "INVOKE_DEFAULT",
            filepath=self.filepath,  # type: ignore[attr-defined]
        )
        return {"CANCELLED"}

    def cancel(self, context: bpy.types.Context) -> None:
        if not getattr(self, "_is_choosing", False):
            super().cancel(context)


class ModelFile:
    filepath: StringProperty(subtype="FILE_PATH", options={"SKIP_SAVE"})  # type: ignore[valid-type]
    filter_glob: StringProperty(default="*.nerf", options={"HIDDEN"})  # type: ignore[valid-type]


class NERFKILN_OT_add_nerf(ModelFile, ModelChooser):
    """Add a trained model to the scene, as a NeRF object"""

    bl_idname = "nerfkiln.add_nerf"
    bl_label = "Add NeRF"

    def steps(self, scene: SceneRef) -> Steps[str]:
        model = workspace.absolute(self.filepath)
        bounds, moves = yield from _inspect(model)
        dataset = model.with_name("dataset")
        obj = objects.add(scene.get(), model, dataset if dataset.is_dir() else None, bounds, moves)
        nerfs.make_current(scene.get(), obj)
        return f"Added {obj.name}."


class NERFKILN_OT_locate_model(ModelFile, ModelChooser):
    """Find the model of this NeRF object, after its file was moved or renamed"""

    bl_idname = "nerfkiln.locate_model"
    bl_label = "Locate Model"

    @classmethod
    def obstacle(cls, context: bpy.types.Context) -> str | None:
        return None if nerfs.current_object(context.scene) else nerfs.missing(context.scene)

    def steps(self, scene: SceneRef) -> Steps[str]:
        model, lost = workspace.absolute(self.filepath), objects.describe(nerfs.current_object(scene.get())).model
        bounds, moves = yield from _inspect(model)
        for obj in objects.in_scene(scene.get()):
            nerf = objects.describe(obj)
            if nerf.model != lost:
                continue
            obj.nerfkiln.model, obj.nerfkiln.moves = objects.stored_form(model), moves
            obj.nerfkiln.centre, obj.nerfkiln.size = bounds.mean(0), bounds[1] - bounds[0]
            if nerf.dataset and not nerf.dataset.exists() and (moved := model.with_name(nerf.dataset.name)).exists():
                obj.nerfkiln.dataset = objects.stored_form(moved)
        return f"Found {model.name}."


class NERFKILN_OT_add_region(bpy.types.Operator):
    """Add a box or a sphere that keeps or erases part of the NeRF, in every preview, render and export"""

    bl_idname = "nerfkiln.add_region"
    bl_label = "Add Region"
    bl_options = {"REGISTER", "UNDO"}  # noqa: RUF012

    shape: EnumProperty(  # type: ignore[valid-type]
        name="Shape", description="The region's shape", items=[("CUBE", "Box", "A box"), ("SPHERE", "Sphere", "A ball")]
    )
    role: EnumProperty(  # type: ignore[valid-type]
        name="Role",
        description="What it does to the NeRF",
        items=[("ERASE", "Erase", "Remove what lies inside"), ("KEEP", "Keep", "Remove what lies outside")],
    )

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        cls.poll_message_set("Train a NeRF first, and be in Object Mode")
        return context.mode == "OBJECT" and nerfs.current_object(context.scene) is not None

    def execute(self, context: bpy.types.Context) -> set[Any]:
        region = objects.add_region(nerfs.current_object(context.scene), self.shape, self.role)
        layer = context.view_layer
        layer.update()
        if region.name in layer.objects:
            for obj in list(layer.objects.selected):
                obj.select_set(False)
            region.select_set(True)
            layer.objects.active = region
        return {"FINISHED"}


class NERFKILN_OT_next_held_out(bpy.types.Operator):
    """Look through the next held-out view, to compare the NeRF with Blender's render. The scene's camera stays"""

    bl_idname = "nerfkiln.next_held_out"
    bl_label = "Next View"
    bl_options = {"INTERNAL"}  # noqa: RUF012

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        obj = nerfs.current_object(context.scene)
        cls.poll_message_set("It needs a NeRF with a dataset")
        return getattr(context.space_data, "type", "") == "VIEW_3D" and bool(obj and obj.nerfkiln.dataset)

    def execute(self, context: bpy.types.Context) -> set[Any]:
        scene: Any = context.scene
        space: Any = context.space_data
        dataset = objects.describe(nerfs.current_object(scene)).dataset
        assert dataset
        try:
            views = [frame.camera for frame in read_dataset(dataset).test]
            if not views:
                raise KilnError(f"{dataset} has no held-out views.")
        except KilnError as error:
            self.report({"ERROR"}, str(error))
            return {"CANCELLED"}
        number = 0
        for old in [obj for obj in scene.objects if obj.type == "CAMERA" and _VIEW_NUMBER in obj]:
            number = (old[_VIEW_NUMBER] + 1) % len(views)
            bpy.data.batch_remove([old, old.data])
        camera = cameras.new_camera("Held-Out View", views[number], cameras.typical_reach(views))
        camera[_VIEW_NUMBER], camera.data.show_passepartout = number, False
        placing.add_to_scene(scene, [camera])
        space.use_local_camera, space.camera = True, camera
        space.region_3d.view_perspective = "CAMERA"
        # A picture that is taller than the scene's frame must still fit the viewport.
        space.region_3d.view_camera_zoom, space.region_3d.view_camera_offset = -4, (0, 0)
        return {"FINISHED"}


def _draw_add_menu(menu: Any, context: bpy.types.Context) -> None:
    menu.layout.operator_context = "INVOKE_DEFAULT"
    menu.layout.operator("nerfkiln.add_nerf", text="NeRF...", icon="OUTLINER_OB_VOLUME")


classes = (NERFKILN_OT_add_nerf, NERFKILN_OT_locate_model, NERFKILN_OT_add_region, NERFKILN_OT_next_held_out)


def register() -> None:
    bpy.types.VIEW3D_MT_add.append(_draw_add_menu)


def unregister() -> None:
    bpy.types.VIEW3D_MT_add.remove(_draw_add_menu)
