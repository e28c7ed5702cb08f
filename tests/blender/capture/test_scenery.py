"""The true triangles that a capture records of a place."""

import bpy
import numpy as np
import pytest

from blender_addon.capture import pixels
from blender_addon.capture.analysis import analyse_scene
from blender_addon.capture.edits import with_sky_shadows
from blender_addon.capture.options import CaptureOptions
from nerfkiln.datasets.optics import PROBE_CROP
from nerfkiln.datasets.scenery import CUT_OUT, LEFT_OUT, MATTE, POLISHED, SHADOWLESS, Scenery
from tests.blender.capture import places, props, sets

EVERYWHERE = np.array([[-99.0] * 3, [99.0] * 3])


def wired(kind, output, socket):
    made = props.material()
    tree = made.node_tree
    target = tree.nodes["Material Output" if socket == "Displacement" else "Principled BSDF"]
    tree.links.new(tree.nodes.new(f"ShaderNode{kind}").outputs[output], target.inputs[socket])
    return made


def test_it_has_each_materials_traits_and_flat_colours_and_leaves_out_what_is_displaced(scene):
    places.street()
    bumpy = wired("Displacement", 0, "Displacement")
    bumpy.displacement_method = "DISPLACEMENT"
    looks = [bumpy, wired("TexChecker", 1, "Alpha"), props.material(Roughness=0.05), wired("VertexColor", 0, 0)]
    cubes = [props.cube("Crate", (3 * x, 0, 0.5), (0.5,) * 3, look) for x, look in enumerate(looks)]
    colours = cubes[3].data.color_attributes.new("Tint", "FLOAT_COLOR", "CORNER")
    colours.data.foreach_set("color", np.repeat([0.1, 0.1, 0.5, 0.5, 0.9, 0.9], 16))
    twin = bpy.data.objects.new("Twin", cubes[2].data)
    twin.location, twin.visible_shadow = (-3, 0, 1), False
    scene.collection.objects.link(twin)
    options = CaptureOptions.from_json({"engine": "CYCLES", "size": 24, "views": 1, "materials": True})
    scenery = analyse_scene(scene, scene.view_layers[0], options).scenery

    def on(x):
        found, is_whole = scenery.within(np.array([[x - 1, -1.1, 0.2], [x + 1, 1.1, 2.1]]), 1000)
        return found and set(scenery.traits[found.looks[:, 0]]), found and len(set(found.looks[:, 1])), is_whole

    assert [on(x) for x in (0, 3, 6, 9)] == [
        (None, None, False),
        ({CUT_OUT | MATTE}, 1, True),
        ({POLISHED}, 1, True),
        ({MATTE}, 3, True),
    ]
    assert on(-3)[0] == {POLISHED | SHADOWLESS} and np.count_nonzero(scenery.meshes == LEFT_OUT) == 1


def test_a_baked_street_has_cycles_own_depth_shadows_and_holes(scene, tmp_path):
    places.street()
    scene.objects["Sun"].rotation_euler.x, scene.objects["Sun"].data.energy = np.pi / 4, 3
    scene.objects["House"].scale.x = -1
    grille = wired("TexChecker", 1, "Alpha")
    grille.node_tree.nodes["Checker Texture"].inputs["Scale"].default_value = 2
    sets.sheet("Grille", (-2, -1.5, 0), (-2, 1.5, 3), grille)
    dataset, _ = props.capture(tmp_path / "street", size=64, detail=0.25, samples=16, test_views=3, materials=True)
    assert Scenery.mapped(dataset.scenery).within(EVERYWHERE, 1000)[1]
    pytest.importorskip("torch")
    from tests.places.runs import opened, train

    model = opened(train(tmp_path / "street", tmp_path / "street.nerf", block_size=None, steps=200))
    for frame in dataset.test:
        depth, picture = pixels.read_depth(frame), model.render(frame.camera, antialias=False)
        assert np.mean(np.abs(picture.surface - depth) > 1e-3 * depth) < 0.02

    # The houses at y < -3 are 5 high, so their shadows end at y = 2.
    above = np.array([[1, 1.7, 9], [1, 2.3, 9]])
    shaded, lit = model.render_rays(above, np.array([[0, 0, -1.0]] * 2)).rgba[:, 1]
    assert lit > 2.5 * shaded
    quarters = np.array([(-3, y, z) for y in (-0.75, 0.75) for z in (0.75, 2.25)])
    is_solid = np.abs(model.render_rays(quarters, np.array([[1.0, 0, 0]] * 4)).surface - 1) < 1e-3
    assert is_solid.tolist() in ([True, False, False, True], [False, True, True, False])


def test_an_edit_reaches_as_far_as_a_low_sun_in_the_sky_throws_its_shadow():
    probe, box = np.ones((128, 64, 3), np.float32), np.array([[[-20.0, -20, -2.5], [20, 20, 12.5]]])
    assert np.array_equal(with_sky_shadows(box, probe), box)
    column = round((np.sqrt((1 - 0.2425) / 2) / PROBE_CROP + 1) * 32 - 0.5)  # towards (4, 0, 1)
    probe[31:33, column] = 1e5
    ((low, high),) = with_sky_shadows(box, probe)
    assert low == pytest.approx([-45, -20, -2.5], abs=5) and high == pytest.approx(box[0, 1], abs=1)
