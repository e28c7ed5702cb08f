"""NeRF objects in the 3D viewports. The timer runs only while a frame is awaited, so a resting view costs nothing."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, field
from typing import Any

import blf
import bpy
import gpu
import numpy as np

from nerfkiln.protocol.layers import PreviewFrame, is_invertible

from ..link import connections
from ..link.backend import Backend
from . import drawing, objects, view_camera, view_table
from .feed import Feed

_POLL_SECONDS = 0.01
_COMPARISONS = ("wipe", "error")


@dataclass
class Slot:
    """One NeRF in one viewport."""

    feed: Feed = field(default_factory=Feed)
    name: str = ""
    shown: PreviewFrame | None = None
    uploaded: drawing.Uploaded | None = None


@dataclass(frozen=True)
class Drawable:
    """What one redraw has asked for. It does not outlive that redraw, as its objects might not."""

    nerfs: list[tuple[Slot, Any, np.ndarray]]  # each with its object and matrix, the farthest first
    clip_from_world: np.ndarray
    is_comparison: bool


class Viewports:
    def __init__(self) -> None:
        self.slots: dict[int, dict[int, Slot]] = {}  # by the region's address, then the object's session_uid
        self.is_rendering = False  # a final render has the device
        self.bare_scenes: set[int] = set()  # found to hold no NeRF, since the last edit
        self._find_backend: Callable[[], Backend] | None = None
        self._epoch = 0
        self._must_rehearse = False
        self._drawable: Drawable | None = None
        self._tables: dict[Hashable, Any] = {}  # by view settings: None while wanted, an array, then a texture
        self._handlers: list[Any] = []

    def start(self, find_backend: Callable[[], Backend]) -> None:
        self._find_backend = find_backend
        add: Any = bpy.types.SpaceView3D.draw_handler_add
        stages = {"PRE_VIEW": _ask_for_nerfs, "POST_VIEW": _draw_nerfs, "POST_PIXEL": _draw_notes}
        self._handlers = [add(handler, (), "WINDOW", stage) for stage, handler in stages.items()]

    def stop(self) -> None:
        while self._handlers:
            bpy.types.SpaceView3D.draw_handler_remove(self._handlers.pop(), "WINDOW")
        self.clear()
        drawing.forget()

    def clear(self) -> None:
        if bpy.app.timers.is_registered(_poll):
            bpy.app.timers.unregister(_poll)
        for address in list(self.slots):
            self._keep_only(address, set())
        self._tables.clear()

    def refresh(self) -> None:
        """Ask again for every view, as a model or the backend has changed."""
        self._epoch += 1
        self.bare_scenes.clear()
        _redraw()

    def prepare(self) -> None:
        """A NeRF is coming. Build what drawing it needs now, while the backend starts and leaves a core free."""
        self._must_rehearse = True
        _redraw()

    def end_render(self) -> None:
        """Any thread may call this. Blender redraws by itself after a render."""
        self._epoch, self.is_rendering = self._epoch + 1, False

    def ask(self, context: Any) -> None:
        """Before Blender draws its meshes, so that the backend renders meanwhile."""
        address, region = context.region.as_pointer(), context.region
        nerfs = [obj for obj in self._nerfs_in(context.scene) if obj.visible_get(viewport=context.space_data)]
        view, window = np.array(context.region_data.view_matrix), np.array(context.region_data.window_matrix)
        compared = _compared(nerfs, context)
        nerfs = [obj for obj in ([compared] if compared else nerfs) if is_invertible(np.array(obj.matrix_world))]
        self._keep_only(address, {obj.session_uid for obj in nerfs})
        self._drawable = None
        if not nerfs or not is_invertible(view):
            return
        camera, near, far = view_camera.from_matrices(view, window, region.width, region.height)
        slots, placed = self.slots.setdefault(address, {}), []
        for obj in sorted(nerfs, key=lambda obj: view[2, :3] @ obj.matrix_world.translation):
            slot, nerf = slots.setdefault(obj.session_uid, Slot()), objects.describe(obj)
            slot.name, display = nerf.name, obj.nerfkiln.compare if compared else obj.nerfkiln.display
            if not self.is_rendering:
                layer = nerf.seen_by(camera, near, far, context.scene.frame_current_final)
                slot.feed.want(layer, display, nerf.dataset, self._epoch)
                slot.feed.send(connections.local)
            placed.append((slot, obj, nerf.matrix))
        self._drawable = Drawable(placed, window @ view, is_comparison=bool(compared))

    def draw(self, context: Any) -> None:
        drawable, self._drawable = self._drawable, None
        if drawable is None and not self._must_rehearse:
            return
        look = self._look(context.scene)
        if drawable and _lacks_depth(context):
            drawing.clear_depth()
        drawable = drawable or Drawable([], np.eye(4), is_comparison=False)
        gpu.state.blend_set("ALPHA_PREMULT")
        gpu.state.depth_test_set("NONE" if drawable.is_comparison else "LESS_EQUAL")
        gpu.state.depth_mask_set(not drawable.is_comparison)
        try:
            if self._must_rehearse and look:
                self._must_rehearse = False
                drawing.rehearse(look)
            for slot, obj, matrix in drawable.nerfs:
                slot.feed.receive()  # which may save a whole redraw
                _draw_slot(slot, obj, matrix, drawable.clip_from_world, look)
        finally:
            gpu.state.depth_mask_set(False)
            gpu.state.depth_test_set("NONE")
            gpu.state.blend_set("NONE")
        is_settled = look and all(slot.feed.is_settled for slot, _, _ in drawable.nerfs)
        if not is_settled and not bpy.app.timers.is_registered(_poll):
            bpy.app.timers.register(_poll)

    def poll(self) -> float | None:
        if self.is_rendering:
            return None
        regions = {region.as_pointer(): (scene, region) for scene, region in _regions()}
        for address in self.slots.keys() - regions.keys():
            self._keep_only(address, set())
        for address, (scene, region) in regions.items():
            if self._tables.get(settings := view_table.settings_of(scene), ()) is None:
                self._tables[settings] = view_table.find(scene)
                _redraw()
                return _POLL_SECONDS
            for slot in self.slots.get(address, {}).values():
                error = slot.feed.error
                slot.feed.send(self._connect)
                if slot.feed.receive() or slot.feed.error != error:
                    region.tag_redraw()
        is_settled = all(slot.feed.is_settled for slots in self.slots.values() for slot in slots.values())
        return None if is_settled else _POLL_SECONDS

    def _nerfs_in(self, scene: Any) -> list[Any]:
        """Searching 10,000 objects takes 5 ms, which a scene with no NeRF should not pay at every redraw."""
        nerfs = [] if scene.session_uid in self.bare_scenes else objects.in_scene(scene)
        if not nerfs:
            self.bare_scenes.add(scene.session_uid)
        return nerfs

    def _connect(self) -> Any:
        assert self._find_backend
        return connections.local() or connections.connect(self._find_backend())

    def _look(self, scene: Any) -> drawing.Look | None:
        settings = view_table.settings_of(scene)
        table = self._tables.setdefault(settings, None)
        if isinstance(table, np.ndarray):
            table = self._tables[settings] = drawing.texture(table)
        while len(self._tables) > 8:
            del self._tables[next(key for key in self._tables if key != settings)]
        return None if table is None else drawing.Look(table, scene.view_settings.exposure)

    def _keep_only(self, address: int, uids: set[int]) -> None:
        slots = self.slots.get(address, {})
        for uid in slots.keys() - uids:
            slots.pop(uid).feed.close()
        if not slots:
            self.slots.pop(address, None)


viewports = Viewports()


def _lacks_depth(context: Any) -> bool:
    """Under Cycles, Blender draws the meshes' depth only for its overlays. Without them the buffer is stale."""
    space, is_own_engine = context.space_data, context.scene.render.engine.startswith("BLENDER_")
    return space.shading.type == "RENDERED" and not is_own_engine and not space.overlay.show_overlays


def _compared(nerfs: list[Any], context: Any) -> Any | None:
    """The NeRF that has this viewport to itself, for a comparison."""
    if context.region_data.view_perspective != "CAMERA":
        return None
    comparing = [obj for obj in nerfs if obj.nerfkiln.compare != "off"]
    active = objects.owner(context.view_layer.objects.active)
    return active if active in comparing else next(reversed(comparing), None)


def _draw_slot(
    slot: Slot, obj: Any, matrix: np.ndarray, clip_from_world: np.ndarray, look: drawing.Look | None
) -> None:
    frame, display = slot.feed.frame, slot.feed.display
    if frame is not slot.shown:
        slot.shown, slot.uploaded = frame, drawing.Uploaded(frame) if frame else None
    if frame is None or slot.uploaded is None:
        return
    if display not in _COMPARISONS:
        clip_from_world = clip_from_world @ matrix @ np.linalg.inv(frame.matrix)
    plane = float(frame.camera.project((frame.matrix @ [*obj.nerfkiln.centre, 1])[:3])[1])
    if frame.camera.projection == "perspective":  # From inside a room, its centre may be behind us.
        plane = max(plane, 0.25 * float(np.linalg.norm(frame.matrix[:3, :3] @ obj.nerfkiln.size)))
    slot.uploaded.draw(clip_from_world, plane, look if display == "colour" else None, obj.nerfkiln.wipe)


def _notes(slots: dict[int, Slot]) -> Iterator[str]:
    for slot in slots.values():
        feed = slot.feed
        if feed.error:
            yield f"{slot.name}: {feed.error}"
        elif feed.frame is None:
            yield f"{slot.name}: loading"
        elif feed.display in _COMPARISONS:
            what = "NeRF on the left, Blender's render on the right" if feed.display == "wipe" else "Error"
            yield f"{what}: {feed.frame.psnr:.1f} dB" if feed.frame.final else what


def _regions() -> Iterator[tuple[Any, Any]]:
    """Each viewport, with its scene."""
    for manager in bpy.data.window_managers:
        for window in manager.windows:
            for area in window.screen.areas:
                if area.type == "VIEW_3D":
                    yield from ((window.scene, region) for region in area.regions if region.type == "WINDOW")


def _redraw() -> None:
    for _, region in _regions():
        region.tag_redraw()


def _ask_for_nerfs() -> None:
    viewports.ask(bpy.context)


def _draw_nerfs() -> None:
    viewports.draw(bpy.context)


def _draw_notes() -> None:
    context: Any = bpy.context
    scale = context.preferences.system.ui_scale
    slots = viewports.slots.get(context.region.as_pointer(), {})
    hints = ["Meshes hide NeRFs in this view only with overlays on"] if slots and _lacks_depth(context) else []
    for row, note in enumerate([*_notes(slots), *hints]):
        blf.size(0, 12 * scale)
        blf.color(0, 1, 1, 1, 1)
        blf.enable(0, blf.SHADOW)
        blf.shadow(0, 3, 0, 0, 0, 1)
        blf.position(0, 70 * scale, (48 + 18 * row) * scale, 0)  # above the last operator's panel
        blf.draw(0, note)
        blf.disable(0, blf.SHADOW)


def _poll() -> float | None:
    return viewports.poll()
