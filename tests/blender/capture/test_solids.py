"""A subject with veils, fur or smoke keeps its materials, and its solid pixels are marked."""

import bpy
import numpy as np
import pytest

from blender_addon.capture import pixels
from tests.blender.capture import props

FRONT = {"kind": "ANGLES", "angles": [[0, 0]]}


def pane(alpha=0.3, colour=(0.8, 0.8, 0.8), **inputs):
    props.cube("Pane", (0.5, -0.9, 0), (0.5, 0.01, 1), props.material(colour, Alpha=alpha, **inputs))


def smoke():
    paint = props.material()
    tree = paint.node_tree
    tree.links.clear()
    volume = tree.nodes.new("ShaderNodeVolumePrincipled")
    tree.links.new(volume.outputs[0], tree.nodes["Material Output"].inputs["Volume"])
    props.cube("Smoke", (0.5, -0.7, 0), (0.5, 0.2, 1), paint)


def fur():
    roots = np.random.default_rng(0).uniform((0, -1, -1), (1, -0.2, 1), (1500, 1, 3))
    hair = bpy.data.hair_curves.new("Fur")
    hair.add_curves([2] * len(roots))
    hair.attributes["position"].data.foreach_set("vector", (roots + np.outer([-1, 1], [0, 0, 0.1])).ravel())
    hair.attributes.new("radius", "FLOAT", "POINT").data.foreach_set("value", np.full(2 * len(roots), 0.003))
    bpy.context.scene.collection.objects.link(bpy.data.objects.new("Fur", hair))


def glass_and_a_veil():
    pane(1.0, **{"Transmission Weight": 1.0})
    props.cube("Veil", (0.5, 0.6, 0), (0.5, 0.01, 1), props.material(Alpha=0.5))


COVERS = {
    "pane": pane,
    "faint black pane": lambda: pane(0.06, (0, 0, 0)),
    "smoke": smoke,
    "fur": fur,
    "glass": glass_and_a_veil,
}


@pytest.mark.parametrize("cover", COVERS)
def test_only_the_bare_half_of_a_slanted_wall_is_solid(scene, tmp_path, cover):
    props.cube("Wall", scale=(1.2, 0.02, 1), paint=props.material(Metallic=1.0, Roughness=0.2)).rotation_euler.z = 0.4
    COVERS[cover]()
    props.sun()
    if cover == "smoke":
        scene.world = None  # which has no mist of its own
    dataset, _ = props.capture(tmp_path, subject="SCENE", rig=FRONT, size=48, samples=8, materials=True)
    (frame,) = dataset.train
    assert dataset.probe and not dataset.depth_is_exact
    marks = pixels.read(frame.base_normals)[..., 3]

    def solid_share(left, right):
        x, z = np.meshgrid(np.linspace(left, right, 12), np.linspace(-0.7, 0.7, 12))
        columns, rows = frame.camera.project(np.stack([x, 0.42 * x, z], -1))[0].astype(int).T
        return marks[rows, columns].mean()

    assert solid_share(-0.9, -0.2) == 1
    assert solid_share(0.3, 0.8) < 0.2


def test_its_views_are_ordinary_ones_as_the_field_must_show_them(scene, tmp_path):
    props.cube(paint=props.material(Alpha=0.5))
    props.sun()
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "scene.blend"))
    shaded, _ = props.capture(tmp_path / "shaded", views=1, materials=True)
    bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "scene.blend"))
    plain, _ = props.capture(tmp_path / "plain", views=1)
    assert shaded.probe and not plain.probe
    assert np.array_equal(*(pixels.read(each.train[0].linear_image) for each in (shaded, plain)))


def test_smoke_alone_gets_no_materials(scene, tmp_path):
    smoke()
    props.sun()
    assert props.capture(tmp_path, subject="SCENE", views=1, materials=True)[0].probe is None
