"""Click Bake, then read from screenshots what the artist sees."""

import bpy
import driver
import numpy as np
from blocks import BLUE, ORANGE, add_block, build_blocks

GREEN = (0, 1, 0)
FRONT = np.array([0, -0.5, 0])  # the middle of the orange block's near face
BLUE_FRONT = BLUE[0] + (0, -BLUE[1], 0)


def colour(picture, point, within=None):
    return driver.patch(picture, point, within=within).mean((0, 1))


def is_green(values):
    return values[1] > 1.2 * max(values[0], values[2])


def is_orange(values):
    return values[0] > 1.2 * values[1] > 1.3 * values[2]


def shot(name):
    yield from driver.settle()
    return driver.save(driver.screenshot(), name)


def scenario():
    scene = bpy.context.scene
    bpy.data.batch_remove(list(scene.objects))
    build_blocks(scene, driver.OUTPUT / "kiln")
    scene.nerfkiln.seconds = 600
    scene.cycles.preview_samples, scene.cycles.use_denoising, scene.cycles.samples = 1, False, 4
    driver.space().overlay.show_overlays = False
    driver.space().shading.color_type, driver.space().shading.light = "MATERIAL", "FLAT"
    driver.look((0.9, 0, 0.2), (0, -1, 0.1), 7)
    yield from driver.open_sidebar()
    before = driver.save(driver.screenshot(), "before")

    yield from driver.click_bake()
    assert driver.session().job, "The click missed Bake."
    yield from driver.until(lambda: any(feed.frame for feed in driver.feeds()))
    run = driver.session()
    yield from driver.until(lambda: run.training.state.steps > 600, 600)
    assert run.is_training, "The NeRF did not show while it trained."
    bpy.ops.nerfkiln.stop()
    yield from driver.job_done()
    yield from driver.leave_sidebar()
    nerf = driver.nerf()
    shift = np.array(nerf.location) - nerf.nerfkiln.centre
    picture = yield from shot("baked")
    assert (driver.OUTPUT / "home" / "pace.json").is_file(), "The Bake was not timed."
    assert not is_orange(colour(before, FRONT + shift))
    assert is_orange(colour(picture, FRONT + shift))

    yield from colours_match(shift)
    yield from depths_mix(scene, shift)
    yield from other_displays(nerf, shift)


def colours_match(shift):
    """Cycles draws the source, through the scene's view transform."""
    driver.space().shading.type = "RENDERED"
    yield from driver.until(lambda: 180 < colour(driver.screenshot(), FRONT)[0] < 215, every=0.5)  # AgX dims it
    picture = yield from shot("rendered")
    for point in (FRONT, BLUE_FRONT):
        np.testing.assert_allclose(colour(picture, point + shift), colour(picture, point), atol=8)


def depths_mix(scene, shift):
    hidden, hiding = FRONT + np.add(shift, (-0.25, 0, 0)), FRONT + np.add(shift, (0.3, 0, -0.25))
    add_block(scene, np.add(hidden, (0, -0.3, 0)), 0.15, GREEN)
    add_block(scene, np.add(shift, (0.45, 1, -0.45)), 0.4, GREEN)
    beyond = np.add(shift, (0.75, 0.6, -0.75))

    def check(picture, within=None):
        assert is_green(colour(picture, np.add(hidden, (0, -0.45, 0)), within)), (
            "A cube in front does not hide the NeRF."
        )
        assert is_orange(colour(picture, hiding, within)), "A cube behind hides the NeRF."
        assert is_green(colour(picture, beyond, within)), "The cube behind does not show past the NeRF."

    yield from driver.until(lambda: is_green(colour(driver.screenshot(), beyond)), every=0.5)
    check((yield from shot("cubes_rendered")))
    driver.space().shading.type = "SOLID"
    check((yield from shot("cubes")))
    driver.look(shift, (0, -1, 0), 5, "ORTHO")
    check((yield from shot("cubes_orthographic")))

    scene.camera = bpy.data.objects.new("Camera", bpy.data.cameras.new("Camera"))
    scene.collection.objects.link(scene.camera)
    scene.camera.location, scene.camera.rotation_euler = np.add(shift, (-0.5, -6, 0)), (np.pi / 2, 0, 0)
    scene.camera.data.shift_x = 0.1
    driver.space().region_3d.view_perspective = "CAMERA"
    check((yield from shot("cubes_camera")))

    driver.look(shift, (0, -1, 0), 4)
    with driver.in_viewport():
        bpy.ops.screen.region_quadview()
    picture = yield from shot("four_views")
    views = [region for region in driver.area().regions if region.type == "WINDOW"]
    assert len(driver.feeds()) == len(views) == 4
    for view in views:
        assert is_orange(colour(picture, np.add(shift, (-0.3, -0.3, 0.3)), view))
    with driver.in_viewport():
        bpy.ops.screen.region_quadview()
    driver.look(shift, (0, -1, 0), 5)


def other_displays(nerf, shift):
    point = FRONT + np.add(shift, (0.25, 0, 0.2))
    nerf.nerfkiln.display = "normals"
    red, green, blue = driver.patch((yield from shot("normals")), point, 12).mean((0, 1))
    assert green < 70 < min(red, blue), "A face that looks along -Y has no green."
    nerf.nerfkiln.display = "depth"
    picture = yield from shot("depth")
    assert np.ptp(colour(picture, point)) < 3
    assert colour(picture, point)[0] > colour(picture, BLUE_FRONT + shift)[0] + 15
    nerf.nerfkiln.display = "colour"

    with driver.in_viewport():
        bpy.ops.nerfkiln.next_held_out()
    nerf.nerfkiln.compare = "wipe"
    yield from shot("wipe")
    assert driver.feeds()[0].frame.psnr > 22
    nerf.nerfkiln.compare = "error"
    assert colour((yield from shot("error")), ORANGE[0]).max() < 80
    nerf.nerfkiln.compare = "off"

    nerf.hide_set(True)
    driver.look(shift, (0, -1, 0), 5)
    assert not is_orange(colour((yield from shot("hidden")), point))
    nerf.hide_set(False)


driver.play(scenario())
