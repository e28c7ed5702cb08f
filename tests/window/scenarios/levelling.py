"""Picking points on the unit ball's model, which the output folder must hold as ball.nerf."""

import bpy
import driver
import numpy as np
from bpy_extras.view3d_utils import location_3d_to_region_2d
from mathutils import Vector


def pick(nerf, purpose, points):
    """Click where points of the model's world are. Returns where the mouse is left."""
    view = driver.region()
    driver.start("pick_points", purpose=purpose)
    for point in points:
        x, y = location_3d_to_region_2d(view, view.data, nerf.matrix_world @ Vector(point))
        mouse = {"x": view.x + round(x), "y": view.y + round(y)}
        yield from driver.click(**mouse)
    yield from driver.until(lambda: driver.addon("ui.levelling").NERFKILN_OT_pick_points.running is None)
    yield 0.5
    return mouse


def scenario():
    bpy.data.batch_remove(list(bpy.data.objects))
    bounds = np.array([[-1.0] * 3, [1.0] * 3])
    nerf = driver.addon("scene.nerfs").add(bpy.context.scene, driver.OUTPUT / "ball.nerf", None, bounds)
    driver.look(nerf.location, (1, -1, 1), 6)
    yield from driver.settle()

    corners = [(1, 0, 0), (0, -1, 0), (0, 0, 1)]
    yield from pick(nerf, "GROUND", corners)
    yield from driver.job_done()
    heights = [(nerf.matrix_world @ Vector(point)).z for point in corners]
    assert np.abs(heights).max() < 0.15, heights

    driver.look(nerf.location, nerf.matrix_world.to_3x3() @ Vector((1, -1, 0)), 6)
    yield from driver.settle()
    mouse = yield from pick(nerf, "LENGTH", corners[:2])
    for key, details in (("SEVEN", {"unicode": "7"}), ("RET", {}), ("RET", {})):  # the field, then the dialogue
        driver.window().event_simulate(key, "PRESS", **mouse, **details)
        driver.window().event_simulate(key, "RELEASE", **mouse)
        yield 0.3
    assert abs(nerf.scale.x * 2**0.5 / 7 - 1) < 0.1, nerf.scale
    driver.start("pick_points")  # Blender must be able to quit while it runs.


driver.play(scenario())
