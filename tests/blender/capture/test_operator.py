"""The real operator, with its background Blender."""

import json
import os
import shutil
import signal
import time
from pathlib import Path

import bpy
import numpy as np
import pytest

from blender_addon.capture import pixels
from blender_addon.link.steps import complete
from blender_addon.workflows import capture, sketch
from blender_addon.workflows.session import SceneRef, session
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset
from tests.blender.capture import props


@pytest.fixture
def settings(scene):
    props.cube(paint=props.material((0, 1, 0), glow=1))
    scene.render.engine, scene.view_settings.view_transform = "CYCLES", "Standard"
    settings = scene.nerfkiln
    settings.views, settings.test_views, settings.size, settings.samples = 3, 1, (24, 24), 1
    return settings


@pytest.fixture
def folder(tmp_path):
    return tmp_path / "kiln" / "dataset"


@pytest.fixture
def workers(monkeypatch):
    """The processes that captures start."""
    started, spawn = [], capture.spawn
    monkeypatch.setattr(capture, "spawn", lambda *words, **more: started.append(spawn(*words, **more)) or started[-1])
    return started


def state_of(scene):
    """Every datablock's name, and every plain setting of the scene and its objects."""
    parts = [scene, scene.render, scene.render.image_settings, scene.cycles, scene.eevee, scene.view_settings]
    parts += [scene.nerfkiln, *scene.view_layers, *scene.objects, *(item.data for item in scene.objects)]
    values = [
        (spec.identifier, repr(value[:] if getattr(spec, "is_array", False) and spec.array_length < 5 else value))
        for part in parts
        for spec in part.bl_rna.properties
        if spec.type != "COLLECTION"
        for value in [getattr(part, spec.identifier)]
    ]
    return values, sorted(map(repr, bpy.data.user_map())), bpy.data.filepath


def last_report():
    return session.captures[bpy.context.scene.session_uid][1]


def advance_until_a_view_is_done(steps, folder):
    for _ in steps:
        if (folder / "train" / "r_0001.png").exists():
            return
        time.sleep(0.005)
    pytest.fail("The capture ended too soon")


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_finished_cancelled_and_failed_captures_leave_the_scene_and_resume(scene, settings, folder, workers):
    props.camera((5, 5, 5)).data.dof.use_dof = scene.render.use_motion_blur = True
    settings.views, settings.masks = 40, True
    bpy.context.view_layer.update()
    before = state_of(scene)

    steps = capture.capture_steps(SceneRef(scene))
    advance_until_a_view_is_done(steps, folder)
    steps.close()
    assert workers[0].returncode is not None
    assert not (folder / "transforms_train.json").exists()
    assert state_of(scene) == before

    steps = capture.capture_steps(SceneRef(scene))
    next(steps)
    os.kill(workers[1].pid, signal.SIGTERM)
    with pytest.raises(KilnError, match="Capture again"):
        complete(steps)
    assert state_of(scene) == before

    assert bpy.ops.nerfkiln.capture() == {"FINISHED"}
    assert state_of(scene) == before
    assert 0 < last_report().reused == 41 - last_report().rendered < 41
    assert len(read_dataset(folder).train) == 40
    assert "on the CPU" in session.outcome


def test_a_long_animation_tells_of_its_motion_and_is_cancelled_within_it(scene, settings, folder, workers):
    scene.objects["Cube"].driver_add("location", 0).driver.expression = "frame"
    settings.animate, scene.frame_end = True, 30_000
    bpy.context.view_layer.update()
    before = state_of(scene)
    steps = capture.capture_steps(SceneRef(scene))
    while not ((status := next(steps)) and status.text.startswith("Following the motion")):
        time.sleep(0.02)
    steps.close()
    assert status.text.endswith(" of 30000")
    assert workers[0].returncode is not None and not folder.exists()
    assert state_of(scene) == before


def test_only_what_is_missing_or_changed_is_rendered_and_other_files_stay(scene, settings, folder):
    folder.mkdir(parents=True)
    (folder / "notes.txt").write_text("mine")
    bpy.ops.nerfkiln.capture()
    (folder / "train" / "r_0009.png").write_text("mine too")
    (folder / "depth" / "train" / "r_0001.exr").unlink()
    (folder / "train" / "r_0002.png").write_bytes(b"cut short")
    (folder / "train" / ".r_0002.417.part.png").write_bytes(b"left by a kill")
    scene.objects["Cube"].select_set(False)
    settings.seconds = 5
    bpy.ops.nerfkiln.capture()
    assert (last_report().rendered, last_report().outdated) == (2, 0)

    settings.views = 2
    bpy.ops.nerfkiln.capture()
    assert (last_report().rendered, last_report().reused) == (2, 1)
    assert "had changed" in session.outcome
    assert sorted(path.name for path in (folder / "train").iterdir()) == ["r_0000.png", "r_0001.png", "r_0009.png"]
    assert (folder / "notes.txt").read_text() == "mine"


def test_another_tools_dataset_is_not_overwritten(settings, folder):
    folder.mkdir(parents=True)
    (folder / "transforms_train.json").write_text("theirs")
    with pytest.raises(RuntimeError, match="was not made by a capture"):
        bpy.ops.nerfkiln.capture()
    assert contents(folder) == {Path("transforms_train.json"): b"theirs"}


def test_shards_on_separate_machines_add_up_to_the_whole(settings, tmp_path, folder):
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "scene.blend"))
    bpy.ops.nerfkiln.capture()
    for shard in (1, 2):
        bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "scene.blend"))
        bpy.context.scene.nerfkiln.folder = f"//node {shard}"
        bpy.ops.nerfkiln.capture(shard=shard, shards=2)
        assert (last_report().rendered, last_report().complete) == (2, False)
        shutil.copytree(tmp_path / f"node {shard}" / "dataset", tmp_path / "joined", dirs_exist_ok=True)
    assert contents(tmp_path / "joined") == contents(folder)


@pytest.mark.parametrize("painted", [False, True])
def test_relative_textures_and_unsaved_edits_carry_over_but_later_edits_do_not(scene, settings, tmp_path, painted):
    home = tmp_path / "Möbel & déco"
    pixels.write(home / "red.png", np.full((4, 4, 4), (255, 0, 0, 255), np.uint8))
    bpy.ops.wm.save_as_mainfile(filepath=str(home / "scène 1.blend"))
    tree = bpy.data.materials["paint"].node_tree
    texture = tree.nodes.new("ShaderNodeTexImage")
    texture.image = bpy.data.images.load(str(home / "red.png"))
    texture.image.filepath = "//red.png"
    tree.links.new(texture.outputs[0], tree.nodes["Principled BSDF"].inputs["Emission Color"])
    if painted:
        texture.image.pixels = (0, 0, 1, 1) * 16
    settings.folder = "//données brutes"

    steps = capture.capture_steps(SceneRef(scene))
    next(steps)
    assert texture.image.is_dirty == painted
    bpy.data.objects.remove(scene.objects["Cube"])
    complete(steps)

    picture = pixels.read(read_dataset(home / "données brutes" / "dataset").train[0].image)
    assert picture[12, 12] == pytest.approx((0, 0, 1, 1) if painted else (1, 0, 0, 1), abs=0.01)


def test_check_estimates_and_shows_the_rig_but_writes_nothing(scene, settings, folder):
    sketch.redo()
    sketched = sketch.current(bpy.context)
    assert {split: len(lines) for split, lines in sketched.lines.items()} == {"train": 60, "test": 20}
    bpy.ops.nerfkiln.check_capture()
    estimate = last_report()
    assert estimate.seconds_left > 0
    assert not folder.parent.exists()

    bpy.ops.nerfkiln.capture()
    dataset = read_dataset(folder)
    for (_, camera), frame in zip(sketched.views, dataset.train + dataset.test, strict=True):
        assert camera.pose == pytest.approx(frame.camera.pose, abs=1e-5)
    images = sum(path.stat().st_size for path in folder.rglob("r_*.*") if path.suffix != ".receipt")
    assert estimate.disk_bytes == pytest.approx(images, rel=0.25)


def test_exports_are_written_with_their_commands(settings, folder, capfd):
    settings.exports = {"NERF", "INSTANT_NGP", "NERFSTUDIO", "COLMAP"}
    bpy.ops.nerfkiln.capture()
    assert f"ns-train nerfacto --data {folder / 'exports' / 'nerfstudio'}" in capfd.readouterr().out
    assert pixels.read(folder / "exports" / "colmap" / "images" / "000001.png").shape == (24, 24, 3)
    ours = read_dataset(folder)
    for layout in ("colmap", "nerfstudio", "instant-ngp"):
        theirs = read_dataset(folder / "exports" / layout)
        assert (theirs.train + theirs.test)[0].camera.fx == pytest.approx(ours.train[0].camera.fx)
    assert json.loads((folder / "exports" / "nerf" / "transforms_val.json").read_text())["frames"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("bpy.data.objects.remove(bpy.data.objects['Cube'])", "nothing to capture"),
        ("settings.subject = 'COLLECTION'", "no collection is chosen"),
        ("settings.folder = '//here'", "not saved"),
        ("settings.folder = __file__ + '/inside a file'", "Cannot write"),
        ("settings.rig, settings.angles = 'ANGLES', 'front'", "not an azimuth"),
        ("settings.projection, settings.exports = 'ORTHOGRAPHIC', {'COLMAP'}", "cannot hold orthographic"),
    ],
)
def test_bad_settings_get_one_message(scene, settings, folder, change, message):
    exec(change)
    bpy.context.view_layer.update()
    before = state_of(scene)
    with pytest.raises(RuntimeError, match=message):
        bpy.ops.nerfkiln.capture()
    assert state_of(scene) == before
    assert not folder.exists()


def test_physics_baked_to_disk_carries_over(scene, settings, tmp_path, folder):
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "drop.blend"))
    cube = scene.objects["Cube"]
    cache = cube.modifiers.new("Cloth", "CLOTH").point_cache
    cache.use_disk_cache, cache.frame_end = True, 20
    bpy.ops.ptcache.bake_all()
    scene.frame_set(20)
    top = max(vertex.co.z for vertex in cube.evaluated_get(bpy.context.evaluated_depsgraph_get()).data.vertices)
    bpy.ops.nerfkiln.capture()
    assert read_dataset(folder).bounds[1, 2] == pytest.approx(top, abs=1e-4)
    assert top < 0.5
