"""Adding a NeRF object, looking closely at it, and cutting it: two sections, their buttons, and Add > NeRF."""

from contextlib import ExitStack
from typing import Any

import bpy
from bpy.props import StringProperty

from nerfkiln.core.errors import KilnError

from ..link.steps import Steps, complete
from ..scene import nerfs, roster
from ..workflows import nerf_objects, workspace
from ..workflows.session import SceneRef
from .jobs import FileJobOperator, KilnOperator, no_nerf
from .properties import choice
from .widgets import AssetPanel, hint

_POLL_SECONDS = 0.02


class FileProperties:
    filepath: StringProperty(subtype="FILE_PATH", options={"SKIP_SAVE"})
    filter_glob: StringProperty(default="*.nerf;*.ply;*.spz", options={"HIDDEN"})


class NERFKILN_OT_add_nerf(FileProperties, FileJobOperator):
    """Add a trained model, or a PLY or SPZ file of splats, to the scene as a NeRF object"""

    bl_label = "Add NeRF"

    def steps(self, scene: SceneRef) -> Steps[str]:
        return nerf_objects.add_steps(scene, workspace.absolute(self.filepath))


class NERFKILN_OT_locate_model(FileProperties, FileJobOperator):
    """Find the model of this NeRF object, after its file was moved or renamed"""

    bl_label = "Locate Model"
    obstacle = staticmethod(no_nerf)

    def steps(self, scene: SceneRef) -> Steps[str]:
        return nerf_objects.locate_steps(scene, workspace.absolute(self.filepath))


class NERFKILN_OT_add_region(KilnOperator):
    """Add a box or a sphere that keeps or erases part of the NeRF, in every preview, render and export"""

    bl_label = "Add Region"
    bl_options = {"REGISTER", "UNDO"}  # noqa: RUF012

    shape: choice("Shape", "The region's shape", ("CUBE", "Box", "A box"), ("SPHERE", "Sphere", "A ball"))
    role: choice(
        "Role",
        "What it does to the NeRF",
        ("ERASE", "Erase", "Remove what lies inside"),
        ("KEEP", "Keep", "Remove what lies outside"),
    )

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        return no_nerf(context) if context.mode == "OBJECT" else "Go to Object Mode first"

    def act(self, context: Any) -> None:
        nerf_objects.add_region(context.scene, self.shape, self.role)


class NERFKILN_OT_next_held_out(KilnOperator):
    """Look through the next held-out view, to compare the NeRF with Blender's render. The scene's camera stays"""

    bl_label = "Next View"

    @classmethod
    def obstacle(cls, context: Any) -> str | None:
        obj = roster.current_object(context.scene)
        is_ready = getattr(context.space_data, "type", "") == "VIEW_3D" and obj and obj.nerfkiln.dataset
        return None if is_ready else "It needs a NeRF with a dataset"

    def act(self, context: Any) -> None:
        views = complete(nerf_objects.held_out_steps(context.scene))
        nerf_objects.look_through_next(context.scene, context.space_data, views)

    def invoke(self, context: Any, event: bpy.types.Event) -> set[Any]:
        """It waits like a job, but is none, as it is wanted during training too."""
        self._steps = nerf_objects.held_out_steps(context.scene)
        self._timer = context.window_manager.event_timer_add(_POLL_SECONDS, window=context.window)
        context.window_manager.modal_handler_add(self)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: bpy.types.Event) -> set[Any]:
        if event.type != "TIMER":
            return {"PASS_THROUGH"}
        try:
            if not self.obstacle(context):  # The viewport or the NeRF may have gone meanwhile.
                next(self._steps)
                return {"PASS_THROUGH"}
        except StopIteration as end:
            nerf_objects.look_through_next(context.scene, context.space_data, end.value)
        except KilnError as error:
            self.report({"ERROR"}, str(error))
        self.cancel(context)
        return {"FINISHED", "PASS_THROUGH"}

    def cancel(self, context: Any) -> None:
        context.window_manager.event_timer_remove(self._timer)


class NERFKILN_PT_display(AssetPanel, bpy.types.Panel):
    bl_label = "Display and Compare"

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        settings = roster.current_object(context.scene).nerfkiln
        layout.row().prop(settings, "display", expand=True)
        layout.prop(settings, "over_source")

        column = layout.column(align=True)
        column.label(text="Compare with Held-Out Views")
        column.row(align=True).prop(settings, "compare", expand=True)
        if settings.compare != "off":
            if settings.compare == "wipe":
                column.prop(settings, "wipe", slider=True)
            column.operator("nerfkiln.next_held_out", icon="VIEW_CAMERA")
        layout.operator("nerfkiln.trace_ray", icon="EYEDROPPER")


class NERFKILN_PT_regions(AssetPanel, bpy.types.Panel):
    bl_label = "Keep and Erase"

    def draw(self, context: Any) -> None:
        layout: Any = self.layout
        hint(layout, "Move and scale a shape to cut the NeRF.")
        column = layout.column(align=True)
        for role in ("KEEP", "ERASE"):
            split = column.split(factor=0.22, align=True)
            split.label(text=role.title())
            row = split.row(align=True)
            for shape, name, icon in (("CUBE", "Box", "CUBE"), ("SPHERE", "Sphere", "SPHERE")):
                button = row.operator("nerfkiln.add_region", text=name, icon=icon)
                button.shape = shape
                button.role = role
        if nerfs.owner(active := context.view_layer.objects.active) and not nerfs.is_nerf(active):
            layout.row().prop(active.nerfkiln, "region", expand=True)


def _draw_add_menu(menu: Any, context: bpy.types.Context) -> None:
    menu.layout.operator_context = "INVOKE_DEFAULT"
    menu.layout.operator("nerfkiln.add_nerf", text="NeRF...", icon="OUTLINER_OB_VOLUME")


def register(undo: ExitStack) -> None:
    bpy.types.VIEW3D_MT_add.append(_draw_add_menu)
    undo.callback(bpy.types.VIEW3D_MT_add.remove, _draw_add_menu)
