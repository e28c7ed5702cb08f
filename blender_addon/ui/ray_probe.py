"""Trace a Ray: pick a point of the preview, and see that ray's samples. It works during training too."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.layers import NerfInstance, is_invertible

from ..link import connections
from ..link.steps import Steps
from ..preview import objects, view_camera
from ..preview.ray_overlay import Ray, overlay
from . import nerfs
from .preferences import local_backend

_TICK_SECONDS = 0.02
_HINT = "Click or drag on the NeRF to trace a ray. Orbit to see its samples. Right click or Esc ends it"


def trace(layer: NerfInstance, column: float, row: float) -> Steps[Ray | None]:
    """The ray at a place in the layer's picture, whose rows run down; None if it meets nothing."""
    camera = layer.camera
    layer = replace(
        layer, camera=replace(camera, width=1, height=1, cx=camera.cx - column + 0.5, cy=camera.cy - row + 0.5)
    )
    if route := next((way for model, way in connections.live.items() if str(model) == layer.model), None):
        connection, layer = route.connection, replace(layer, model=route.model)
    else:
        connection = connections.local() or connections.connect(local_backend())
    done = yield from connection.wait(connection.call("trace", **layer.to_fields()))
    ray = Ray(**{name: np.array(values) for name, values in done["result"].items()})
    return ray if len(ray.weights) else None


def _layer_under(context: Any, event: Any) -> tuple[NerfInstance, float, float] | None:
    """The current NeRF as the viewport under the mouse sees it, and the mouse's place there."""
    obj = nerfs.current_object(context.scene)
    regions = [region for area in context.window.screen.areas if area.type == "VIEW_3D" for region in area.regions]
    under = [
        each
        for each in regions
        if 0 <= event.mouse_x - each.x < each.width and 0 <= event.mouse_y - each.y < each.height
    ]
    # The sidebar lies over the view, and keeps its clicks. A header is mostly clear.
    if obj is None or any(each.type == "UI" for each in under) or not is_invertible(np.array(obj.matrix_world)):
        return None
    for region in (each for each in under if each.type == "WINDOW"):
        matrices = np.array(region.data.view_matrix), np.array(region.data.window_matrix)
        camera, near, far = view_camera.from_matrices(*matrices, region.width, region.height)
        layer = objects.describe(obj).seen_by(camera, near, far, context.scene.frame_current_final)
        return layer, event.mouse_x - region.x + 0.5, region.height - (event.mouse_y - region.y + 0.5)
    return None


class NERFKILN_OT_trace_ray(bpy.types.Operator):
    """Pick a point of the NeRF to draw that ray's samples, and plot density, transmittance and weight along it"""

    bl_idname = "nerfkiln.trace_ray"
    bl_label = "Trace a Ray"
    bl_options = {"INTERNAL"}  # noqa: RUF012
    end_running: Callable[[], None] | None = None

    @classmethod
    def poll(cls, context: bpy.types.Context) -> bool:
        if nerfs.current_object(context.scene) is None:
            cls.poll_message_set("There is no NeRF in this scene yet. Train one first")
            return False
        cls.poll_message_set("A ray is being traced. Right click or Esc ends it")
        return cls.end_running is None

    def invoke(self, context: Any, event: bpy.types.Event) -> set[Any]:
        self._wanted: tuple[NerfInstance, float, float] | None = None
        self._asking: Steps[Ray | None] | None = None
        self._is_dragging = False
        manager, window, workspace = context.window_manager, context.window, context.workspace
        timer = manager.event_timer_add(_TICK_SECONDS, window=window)

        def end() -> None:
            NERFKILN_OT_trace_ray.end_running = None
            manager.event_timer_remove(timer)
            window.cursor_modal_restore()
            workspace.status_text_set(None)
            overlay.show(None)

        NERFKILN_OT_trace_ray.end_running = end
        manager.modal_handler_add(self)
        window.cursor_modal_set("CROSSHAIR")
        workspace.status_text_set(_HINT)
        return {"RUNNING_MODAL"}

    def modal(self, context: Any, event: Any) -> set[Any]:
        if event.type in ("ESC", "RIGHTMOUSE") and event.value == "PRESS":
            self.cancel(context)
            return {"FINISHED"}
        if event.type == "TIMER":
            try:
                self._advance()
            except KilnError as error:
                self.report({"ERROR"}, str(error))
                self.cancel(context)
                return {"CANCELLED"}
        elif event.type == "LEFTMOUSE" or (event.type == "MOUSEMOVE" and self._is_dragging):
            # With Alt, the left button orbits for those who emulate three.
            picked = None if event.alt else _layer_under(context, event)
            if event.type == "LEFTMOUSE":
                self._is_dragging = event.value == "PRESS" and picked is not None
            if picked and self._is_dragging:
                self._wanted = picked
                return {"RUNNING_MODAL"}
        return {"PASS_THROUGH"}

    def cancel(self, context: Any) -> None:
        if self._asking:
            self._asking.close()
        unregister()

    def _advance(self) -> None:
        """One request at a time; of the picks made meanwhile, only the last is traced."""
        if self._asking is None and self._wanted:
            self._asking, self._wanted = trace(*self._wanted), None
        if self._asking:
            try:
                next(self._asking)
            except StopIteration as end:
                self._asking = None
                overlay.show(end.value)
                if end.value is None:
                    self.report({"INFO"}, "That ray passes through empty space, where a NeRF takes no samples")


classes = (NERFKILN_OT_trace_ray,)


def unregister() -> None:
    if end := NERFKILN_OT_trace_ray.end_running:
        end()
