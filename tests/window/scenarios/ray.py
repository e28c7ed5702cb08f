"""Trace a Ray on the unit ball's model, which the output folder must hold as ball.nerf."""

import bpy
import driver
import numpy as np


def scenario():
    bpy.data.batch_remove(list(bpy.data.objects))
    bounds = np.array([[-1.0] * 3, [1.0] * 3])
    nerf = driver.addon("scene.nerfs").add(bpy.context.scene, driver.OUTPUT / "ball.nerf", None, bounds)
    overlay, view = driver.session().ray_overlay, driver.region()
    driver.look(nerf.location, (0, -1, 0), 6)
    yield from driver.settle()
    driver.start("trace_ray")
    yield from driver.click(view.x + view.width // 2, view.y + view.height // 2)
    yield from driver.until(lambda: overlay.ray is not None)
    end = overlay.ray.weights @ overlay.ray.points / overlay.ray.weights.sum()
    assert np.linalg.norm(end - nerf.location - (0, -1, 0)) < 0.2, end

    driver.look(end, (1, -0.3, 0.3), 3)
    yield from driver.settle()
    shown = driver.patch(driver.save(driver.screenshot(), "ray"), overlay.ray.points[overlay.ray.weights.argmax()], 2)
    assert np.abs(np.median(shown, (0, 1)) - (255, 158, 51)).max() < 30, shown
    yield from driver.press("ESC")
    assert overlay.ray is None
    driver.start("trace_ray")  # Blender must be able to quit while it runs.


driver.play(scenario())
