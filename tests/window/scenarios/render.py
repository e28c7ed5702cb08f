"""Blender's own renders in a window, of the file that hand_on.py left. Run it with no simulated events."""

import ctypes
import threading
import time

import bpy
import driver
import numpy as np
from blocks import add_block

FRONT = np.array([0, -0.5, 0])  # the middle of the orange block's near face


def renders():
    return driver.addon("workflows.render").renders


def nerf():
    return driver.addon("scene.nerfs").current_object(bpy.context.scene)


def census():
    kinds = (bpy.data.objects, bpy.data.meshes, bpy.data.materials, bpy.data.node_groups, bpy.data.images)
    names = [sorted(set(kind.keys()) - {"Render Result"}) for kind in kinds]
    return names, [obj.hide_render for obj in bpy.data.objects]


def start(**properties):
    with driver.in_viewport():
        assert bpy.ops.render.render("INVOKE_DEFAULT", use_viewport=True, **properties) == {"RUNNING_MODAL"}


def finish():
    yield from driver.until(lambda: not bpy.app.is_job_running("RENDER"))
    yield 0.4


def still(name):
    bpy.context.scene.render.filepath = str(driver.OUTPUT / name)
    start(write_still=True)
    yield from finish()


def press_escape():
    """Through the X server, as Blender cancels no render for a simulated key."""
    x11 = ctypes.CDLL("libX11.so.6")
    x11.XOpenDisplay.restype = x11.XDefaultRootWindow.restype = ctypes.c_void_p
    display = ctypes.c_void_p(x11.XOpenDisplay(None))
    root = ctypes.c_void_p(x11.XDefaultRootWindow(display))
    found = [ctypes.c_ulong() for _ in range(7)]
    x11.XQueryPointer(display, root, *map(ctypes.byref, found))
    under_pointer = found[1]
    keycode = x11.XKeysymToKeycode(display, 0xFF1B) & 0xFF
    for kind in (2, 3):  # KeyPress, KeyRelease
        # An XKeyEvent, in 64-bit words: type, serial, send_event, display, window, root, ..., state and keycode.
        event = (ctypes.c_ulong * 24)(kind, 0, 1, display.value, under_pointer.value, root.value)
        event[10] = keycode << 32
        x11.XSendEvent(display, under_pointer, 0, kind - 1, event)
    x11.XCloseDisplay(display)


def scenario():
    bpy.ops.wm.open_mainfile(filepath=driver.ARGUMENTS[0], load_ui=False)
    yield 1
    before = census()
    yield from the_main_thread_makes_every_change()
    yield from an_animation_with_the_interface_locked()
    yield from escape_cancels_the_wait()
    yield from undo_during_the_wait()
    assert census() == before
    assert renders().problems == []
    yield from through_a_local_camera()
    yield from meshes_hide_it_without_overlays()
    yield from the_stand_in_follows_a_region()
    yield from a_failure_is_shown()


def the_main_thread_makes_every_change():
    staging = driver.addon("preview.staging")
    add = staging.add
    threads = set()
    staging.add = lambda *given: (threads.add(threading.current_thread()), add(*given))
    yield from still("window")
    staging.add = add
    assert threads == {threading.main_thread()}
    driver.save(driver.screenshot(), "render_window")
    with bpy.context.temp_override(window=bpy.context.window_manager.windows[-1]):
        bpy.ops.wm.window_close()
    bpy.context.preferences.view.render_display_type = "NONE"
    yield 0.5


def an_animation_with_the_interface_locked():
    settings = bpy.context.scene.render
    settings.use_lock_interface = True
    settings.filepath = str(driver.OUTPUT / "window")
    start(animation=True)
    yield from finish()
    settings.use_lock_interface = False


def start_slowly():
    """The backend must start first, so there is a wait to interrupt."""
    driver.session().connections.close_all()
    bpy.context.scene.render.filepath = str(driver.OUTPUT / "cancelled")
    start(animation=True)
    yield from driver.until(lambda: any("watch" in each.bl_idname for each in driver.window().modal_operators))


def escape_cancels_the_wait():
    yield from start_slowly()
    yield 0.4
    driver.save(driver.screenshot(), "waiting")
    assert renders().status
    press_escape()
    yield from finish()
    assert not list(driver.OUTPUT.glob("cancelled*"))


def undo_during_the_wait():
    """Blender's main thread then waits for the render thread, which is waiting for it."""
    with driver.in_viewport():
        bpy.ops.ed.undo_push()
        bpy.ops.ed.undo_push()
    yield from start_slowly()
    began = time.monotonic()
    with driver.in_viewport():
        bpy.ops.ed.undo()
    assert time.monotonic() - began < 20
    yield from finish()


def through_a_local_camera():
    scene = bpy.context.scene
    side = scene.camera.copy()
    scene.collection.objects.link(side)
    side.location = (7, 0, 0)
    side.rotation_euler.z = np.pi / 2
    driver.space().use_local_camera = True
    driver.space().camera = side
    yield from still("local")
    driver.space().use_local_camera = False
    scene.camera = side
    yield from still("side")


def meshes_hide_it_without_overlays():
    def colour(point):
        return driver.patch(driver.screenshot(), point).mean((0, 1))

    scene = bpy.context.scene
    scene.cycles.preview_samples = 1
    in_front = add_block(scene, (-0.25, -0.9, 0), 0.15, (0, 1, 0))
    add_block(scene, (0.45, 1, -0.45), 0.4, (0, 1, 0))
    driver.look((0, 0, 0), (0, -1, 0), 5)
    driver.space().overlay.show_overlays = False
    driver.space().shading.type = "RENDERED"
    for height in (0, 0.3):
        in_front.location.z = height
        yield from driver.until(lambda z=height: colour((-0.25, -1.05, z)).argmax() == 1, every=0.5)
        yield from driver.settle()
        driver.save(driver.screenshot(), "no_overlays")
        assert all(feed.frame for feed in driver.feeds())
        seen = [colour(point).argmax() for point in ((-0.25, -1.05, height), (-0.25, -1.05, 0.3 - height))]
        assert seen == [1, 0], "The cube in front does not hide the NeRF."
        assert colour((0.3, -0.5, -0.25)).argmax() == 0, "The cube behind hides the NeRF."
    assert all(obj.hide_viewport for obj in nerf().instance_collection.objects), "The stand-in is drawn too."
    driver.space().shading.type = "SOLID"


def the_stand_in_follows_a_region():
    def stamp():
        return nerf().instance_collection["nerfkiln_stand_in"]["stamp"]

    old = stamp()
    with driver.in_viewport():
        bpy.ops.nerfkiln.add_region("EXEC_DEFAULT", True, role="ERASE")
    yield from driver.until(lambda: stamp() != old)
    with driver.in_viewport():
        bpy.ops.ed.undo()
    assert stamp() == old
    yield 2
    with driver.in_viewport():
        assert bpy.ops.ed.redo.poll()


def a_failure_is_shown():
    nerf().nerfkiln.model += ".gone"
    yield from driver.open_sidebar()
    yield from still("failed")
    yield 0.5
    driver.save(driver.screenshot(), "failure_shown")
    assert "shows its stand-in" in renders().problems[0]


driver.play(scenario())
