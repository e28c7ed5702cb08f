"""Bake and Rebake on a place, from the panel."""

import hashlib
import subprocess

import bpy
import numpy as np
import pytest

from blender_addon.capture.job import CaptureReport
from blender_addon.capture.options import CaptureOptions
from blender_addon.link.steps import complete, reworded
from blender_addon.link.training import Training
from blender_addon.scene import nerfs
from blender_addon.workflows import bake, forecast, places, sketch
from blender_addon.workflows.session import SceneRef, session
from nerfkiln import load_model
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.messages import RunState
from tests.blender.capture import props, sets
from tests.blender.capture.places import street


def test_the_forecast_and_the_budget_grow_with_the_area(scene, tmp_path):
    houses, promised = street(400), []
    for reach in (0, 150):
        houses[0].location = (-reach, -reach, 0)
        bpy.context.view_layer.update()
        sketch.redo()
        promised.append(forecast.of(scene, sketch.current(bpy.context)))
    assert sketch.current(bpy.context).words == "Place (7 objects), on foot and from above"
    assert promised[1].capture > 5 * promised[0].capture and promised[1].training > 5 * promised[0].training

    def seconds(views, coverage):
        report = CaptureReport(options=CaptureOptions().to_json(), coverage=coverage, training_pixels=views * 400**2)
        return places.budgeted(Training(tmp_path, tmp_path, 60), report).seconds

    assert [seconds(30, 0.9), seconds(300, 0.9), seconds(300, None)] == [60, 240, 60]


def test_a_rebake_that_was_stopped_short_of_an_edited_block_is_not_taken(tmp_path):
    training = Training(tmp_path, tmp_path, 60, resume=True, rebake=[(0, 0, 0, 1, 1, 1)], stopped=True)
    training.state = RunState(blocks=(1, 2))
    with pytest.raises(KilnError, match="stays as it was"):
        places.check_finished(training)
    training.state = RunState(blocks=(2, 2))
    places.check_finished(training)


def test_a_rebake_trains_only_the_blocks_of_an_edit_and_a_failed_one_changes_nothing(scene, monkeypatch):
    sets.sheet("Ground", (-60, -6, 0), (60, 6, 0))
    for x in range(-56, 56, 14):
        sets.box("House", (x, 1, 0), (x + 10, 5, 4), props.material((0.6, 0.5, 0.4)))
    props.sun().rotation_euler.x = 0.5
    settings = scene.nerfkiln
    scene.render.engine, settings.denoise, settings.test_views = "CYCLES", "OFF", 1
    settings.size, settings.detail, settings.seconds = (64, 64), 0.25, 8
    settings.mesh_resolution, settings.mesh_colour = 48, "VERTICES"
    bpy.ops.nerfkiln.bake()
    obj = scene.objects["Place NeRF"]
    first = nerfs.describe(obj).model
    assert len(obj.nerfkiln.mesh.data.polygons)

    # Views as small as these make one block.
    flags = ["-o", first, "--overwrite", "--block-size=35", "--steps=600", "--threads=1"]
    subprocess.run(["nerfkiln", "train", nerfs.describe(obj).dataset, *flags], check=True)

    def seen_at(x):
        camera = Camera(look_at(np.array([x, -4, 2.0]), np.array([x, 1, 2.0])), 16, 16, 40, 40, 8, 8)
        return load_model(nerfs.describe(obj).model).render(camera).rgba

    far, near = seen_at(-51), seen_at(47)
    digest = hashlib.sha256(first.read_bytes()).digest()
    settings.seconds = 60
    scene.objects["House.007"].data.materials[0] = props.material((0.05, 0.1, 0.8))

    def fail(*_):
        yield None
        raise KilnError("The disk is full.")

    with monkeypatch.context() as patch, pytest.raises(KilnError, match="disk is full"):
        patch.setattr(places, "copy_steps", fail)
        complete(bake.rebake_steps(SceneRef(scene)))
    assert nerfs.describe(obj).model == first and hashlib.sha256(first.read_bytes()).digest() == digest

    said = set()
    outcome = complete(reworded(bake.rebake_steps(SceneRef(scene)), lambda status: said.add(status.text) or status))
    state = session.training.state
    assert 0 < state.blocks[1] < len(state.model.blocks) and "The edit touched" in outcome
    assert any("block" in text for text in said)
    np.testing.assert_allclose(seen_at(-51), far, atol=0.01)
    red, _, blue, _ = seen_at(47).mean((0, 1))
    assert blue > 2 * red and near[..., 0].mean() > near[..., 2].mean()
