"""Alpha that only cuts shapes out leaves the depth exact. A veil does not."""

import bpy
import numpy as np
import pytest

from blender_addon.capture import pixels
from tests.blender.capture import props


def chequered(least, most):
    paint = props.material()
    tree = paint.node_tree
    squares = tree.nodes.new("ShaderNodeTexChecker")
    squares.inputs["Scale"].default_value = 3
    squares.inputs["Color1"].default_value = [least] * 4
    squares.inputs["Color2"].default_value = [most] * 4
    tree.links.new(squares.outputs["Color"], tree.nodes["Principled BSDF"].inputs["Alpha"])
    return paint


@pytest.mark.parametrize(("least", "most", "is_cut_out"), [(0, 1, True), (0.4, 1, False), (0, 0.7, False)])
def test_only_a_cut_out_has_a_true_surface(scene, tmp_path, least, most, is_cut_out):
    props.cube(paint=chequered(least, most))
    props.sun()
    scene.view_layers[0].pass_alpha_threshold = 0  # which would give the holes a depth
    dataset, _ = props.capture(tmp_path, views=1, materials=True)
    assert (dataset.depth_is_exact, bool(dataset.probe), len(bpy.data.scenes)) == (is_cut_out, True, 1)
    if is_cut_out:
        alpha, depth = props.alpha_of(dataset.train[0]), pixels.read_depth(dataset.train[0])
        assert np.array_equal(depth[alpha % 1 == 0] > 0, alpha[alpha % 1 == 0] > 0)
