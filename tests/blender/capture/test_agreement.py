"""The cameras see what a render of the scene shows, and also the sides that it cannot."""

import bpy
import numpy as np
import pytest

from blender_addon.capture import pixels
from blender_addon.capture.scene.cameras import aim_camera
from tests.blender.capture import props, sets

FRONT = {"kind": "ANGLES", "angles": [[0, 0]]}


def light_of(dataset, index=0):
    return pixels.read(dataset.train[index].linear_image)


@pytest.mark.parametrize("switch", ["holdout", "indirect_only"])
def test_a_collection_that_does_not_show_is_no_part_of_the_subject(scene, tmp_path, switch):
    props.ball()
    sets.collect("Aside", props.cube(location=(3, 0, 0)))
    setattr(bpy.context.view_layer.layer_collection.children["Aside"], switch, True)
    dataset, _ = props.capture(tmp_path, subject="SCENE", rig={"kind": "ANGLES", "angles": [[90, 0]]})
    assert dataset.bounds[1, 0] == pytest.approx(1)
    assert props.alpha_of(dataset.train[0]).mean() > 0.6


def test_an_unseen_object_of_an_instanced_collection_is_not_framed(scene, tmp_path):
    proxy = props.cube(location=(3, 0, 0))
    proxy.visible_camera = False
    sets.instance("Kit", props.ball(), proxy)
    assert props.capture(tmp_path, subject="SCENE", views=1)[0].bounds[1, 0] == pytest.approx(1)


def test_linked_objects_that_share_a_name_are_told_apart(scene, tmp_path):
    bpy.data.libraries.write(str(tmp_path / "library.blend"), {props.ball("Chair")})
    bpy.data.objects["Chair"].location.x = 5
    with bpy.data.libraries.load(str(tmp_path / "library.blend"), link=True) as (_, wanted):
        wanted.objects = ["Chair"]
    scene.collection.objects.link(wanted.objects[0])
    rig = {"kind": "ANGLES", "angles": [[90, 0]]}  # the local one is in the way
    dataset, _ = props.capture(tmp_path / "out", objects=["Chair [library.blend]"], rig=rig | {"distance": 3})
    assert dataset.bounds[:, 0] == pytest.approx((-1, 1))
    assert props.alpha_of(dataset.train[0]).mean() < 0.15


@pytest.mark.parametrize(("start", "end"), [(5, 100), (0.1, 3), (5, 6.5)])
def test_an_artists_camera_keeps_its_clip_range(scene, tmp_path, start, end):
    props.ball(paint=props.material((1, 0, 0), glow=1))
    sets.sheet("Wall", (-0.3, -5, -3), (3, -5, 3), props.material((0, 1, 0), glow=1))
    scene.camera = props.camera((0, -7, 0))
    scene.camera.data.clip_start, scene.camera.data.clip_end = start, end
    scene.render.engine, scene.cycles.samples, scene.cycles.use_denoising = "CYCLES", 16, False
    props.set_size(32, 32)
    expected = props.render_directly(tmp_path / "f12.exr")
    dataset, _ = props.capture(tmp_path / "out", rig="SCENE_CAMERAS", samples=16)
    assert np.abs(light_of(dataset) - expected).mean() < 0.01


@pytest.mark.parametrize("where", ["world", "box"])
def test_fog_stays_out_of_the_views_and_the_worlds_still_dims_the_light(scene, tmp_path, where):
    props.ball(radius=0.5)
    sets.lamp((0, -2.9, 0))
    clear = light_of(props.capture(tmp_path / "clear", rig=FRONT, samples=32)[0])
    if where == "world":
        scene.world = bpy.data.worlds.new("Foggy")
        if bpy.app.version < (5, 0):
            scene.world.use_nodes = True
        tree = scene.world.node_tree
        tree.links.clear()
        haze = tree.nodes.new("ShaderNodeVolumeScatter")
        haze.inputs["Density"].default_value = 0.2
        tree.links.new(haze.outputs[0], tree.nodes["World Output"].inputs["Volume"])
    else:
        sets.fog()
    foggy = light_of(props.capture(tmp_path / "foggy", rig=FRONT, samples=32)[0])
    assert foggy[..., 3] == pytest.approx(clear[..., 3], abs=0.15)
    assert foggy[0, 0].max() == 0
    dimmed = foggy[14:18, 14:18, 0].mean() / clear[14:18, 14:18, 0].mean()
    assert 0.5 < dimmed < (0.95 if where == "world" else 1.01)


@pytest.mark.parametrize(("ground", "height"), [("floor", 0), ("floor", -0.002), ("floor", 0.001), ("room", 0)])
def test_the_underside_is_lit_evenly_and_the_rest_is_as_it_renders(scene, tmp_path, ground, height):
    """The vase stands on the ground, is sunk into it, or floats a little."""
    sets.vase(height).parent = getattr(sets, ground)()
    sets.lamp((0.5, -1, 2))
    rig = {"kind": "ANGLES", "angles": [[0, -89], [0, 10]]}
    dataset, _ = props.capture(tmp_path / "out", rig=rig, size=48, samples=64)
    base = light_of(dataset)[19:29, 19:29]
    side = light_of(dataset, 1)
    assert base[..., 3].min() == 1
    assert base[..., 0].std() < 0.1 * base[..., 0].mean()
    assert 0.3 < base[..., 0].mean() / np.median(side[side[..., 3] == 1, 0]) < 2

    bpy.data.objects["NeRF Kiln undersides"].hide_render = True
    aim_camera(dataset.train[1].camera, scene.camera)
    assert np.abs(props.render_directly(tmp_path / "f12.exr") - side)[..., :3].mean() < 0.03 * side[..., :3].mean()


def test_the_back_of_a_painting_is_lit(scene, tmp_path):
    sets.box("Painting", (-0.5, 1.97, 1.2), (0.5, 2, 1.9))
    sets.room()
    sets.lamp()
    dataset, _ = props.capture(tmp_path, rig={"kind": "ANGLES", "angles": [[180, 0], [0, 0]]}, samples=16)
    back, front = (light_of(dataset, index)[12:20, 12:20, 0] for index in (0, 1))
    assert back.min() > 0.1 * front.mean()
