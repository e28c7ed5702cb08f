"""Undo, another file, disabling the add-on and quitting, each in the middle of a job."""

import os
from pathlib import Path

import bpy
import driver
from blocks import build_blocks

MODULE = "bl_ext.user_default.nerfkiln"


def children():
    tasks = Path(f"/proc/{os.getpid()}/task")
    return {int(pid) for listing in tasks.glob("*/children") for pid in listing.read_text().split()}


def new_scene(seconds):
    bpy.data.batch_remove(list(bpy.context.scene.objects))
    build_blocks(bpy.context.scene, driver.OUTPUT / "kiln")
    bpy.context.scene.nerfkiln.seconds = seconds
    with driver.in_viewport():
        bpy.ops.ed.undo_push(message="Blocks")


def train_until_seen():
    """Return the model's path."""
    yield from driver.until(lambda: any(feed.frame for feed in driver.feeds()))
    return driver.session().training.model


def undo():
    with driver.in_viewport():
        bpy.ops.ed.undo_push(message="Something else")
    yield from driver.press("Z", ctrl=True)


def scenario():
    session = driver.session()
    new_scene(600)
    driver.start("capture")
    yield from driver.until(children)
    bpy.ops.wm.read_homefile()
    yield from driver.until(lambda: not children(), 10)
    assert session.job is None

    new_scene(600)
    driver.start("bake")
    yield from driver.until(lambda: session.job.status.text.startswith("1/4"))
    yield from undo()
    model = yield from train_until_seen()
    yield from undo()
    yield from driver.press("Z", ctrl=True)  # Adding the NeRF was a step of its own.
    assert driver.nerf() is None
    bpy.ops.nerfkiln.stop()
    yield from driver.until(lambda: session.job.status.text.startswith("3/4"))
    assert model.is_file()
    assert driver.nerf(), "The model has no object."
    bpy.ops.nerfkiln.cancel()
    yield from driver.until(lambda: len(children()) == 1, 10)  # the backend stays warm

    bpy.data.objects.remove(driver.nerf())
    driver.start("train")
    model = yield from train_until_seen()
    bpy.ops.wm.read_homefile()
    yield from driver.until(model.is_file, 30)

    new_scene(600)
    driver.start("train")
    model = yield from train_until_seen()
    bpy.ops.preferences.addon_disable(module=MODULE)
    yield from driver.until(lambda: model.is_file() and not children(), 30)
    bpy.ops.preferences.addon_enable(module=MODULE)
    yield 0.5

    new_scene(600)
    driver.start("train")
    model = yield from train_until_seen()
    (driver.OUTPUT / "at_quit.txt").write_text("\n".join([str(model), *map(str, children())]))


driver.play(scenario())
