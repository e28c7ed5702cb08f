"""Bake an animation and a street, and read from screenshots what the artist sees of each."""

import bpy
import driver
import numpy as np
from blocks import add_block, build_blocks

LEFT, RIGHT = np.array([-0.8, -0.8, 0]), np.array([0.8, -0.8, 0])  # of the blue block, at frames 1 and 5


def shot(name):
    yield from driver.settle()
    return driver.save(driver.screenshot(), name)


def strongest(picture, point):
    return "rgb"[driver.patch(picture, point).mean((0, 1)).argmax()]


def bake(sources):
    """Then only the NeRF shows. Returns how far it stands from them."""
    bpy.context.scene.cycles.use_denoising = False
    driver.start("bake")
    yield from driver.job_done()
    nerf = driver.nerf()
    for obj in (*sources, nerf.nerfkiln.mesh):
        obj.hide_set(True)
    return np.array(nerf.location) - nerf.nerfkiln.centre


def animation(scene):
    blocks = _, blue = build_blocks(scene, driver.OUTPUT / "kiln")
    for frame, place in ((1, LEFT), (5, RIGHT)):
        blue.location = place
        blue.keyframe_insert("location", frame=frame)
    scene.nerfkiln.bake_span, scene.nerfkiln.seconds = "ANIMATION", 8
    shift = yield from bake(blocks)
    with driver.in_viewport():
        assert bpy.context.screen.is_animation_playing, "Bake did not show that it moves."
        bpy.ops.screen.animation_cancel()
    driver.look(shift, (0, -1, 0), 5, "ORTHO")
    for frame, (here, there) in ((1, (LEFT, RIGHT)), (5, (RIGHT, LEFT))):
        scene.frame_set(frame)
        picture = yield from shot(f"frame_{frame}")
        assert strongest(picture, here + shift) == "b" and np.ptp(driver.patch(picture, here + shift)) > 60
        assert np.ptp(driver.patch(picture, there + shift)) < 20, "The block is in both places."


def street(scene):
    ground = add_block(scene, (0, 0, -0.1), 1, (0.2, 0.2, 0.2))
    ground.scale = 20, 12, 0.1
    houses = [(x, y) for x in (-12, 0, 12) for y in (-7, 7)]
    blocks = [add_block(scene, (x, y, 3), 3, np.roll((0.8, 0.1, 0.1), x // 12)) for x, y in houses]
    settings = scene.nerfkiln
    settings.bake_span, settings.rig, settings.size, settings.seconds = "STILL", "PLACE", (64, 64), 10
    shift = yield from bake([ground, *blocks])
    driver.look(np.add(shift, (0, 4, 2)), (0, -1, 0.6), 50)
    picture = yield from shot("street")
    assert [strongest(picture, np.add(shift, (x, 4, 4))) for x in (-12, 0, 12)] == ["b", "r", "g"]


def scenario():
    driver.space().overlay.show_overlays = False
    yield from driver.open_sidebar()
    for part in (animation, street):
        bpy.data.batch_remove(list(bpy.context.scene.objects))
        yield from part(bpy.context.scene)


driver.play(scenario())
