import bpy
import numpy as np
import pytest

from blender_addon.capture import pixels, survey
from blender_addon.capture.options import CaptureOptions
from nerfkiln.formats.mirrors import first_hits, look_up_probe
from tests.blender.capture import props


def chrome(colour=(0.9, 0.6, 0.3), **inputs):
    return props.material(colour, **{"Metallic": 1.0, "Roughness": 0.0, **inputs})


def test_the_mirrors_and_the_probe_predict_what_cycles_shows(scene, tmp_path):
    props.cube(location=(40, -25, 3), scale=(-2, 1, 0.7), paint=chrome()).rotation_euler = (0.3, 0.5, 0.9)
    world = bpy.data.worlds.new("Compass")
    if bpy.app.version < (5, 0):
        world.use_nodes = True
    tree = world.node_tree
    shift = tree.nodes.new("ShaderNodeVectorMath")
    shift.inputs[1].default_value = (1, 1, 1)
    tree.links.new(tree.nodes.new("ShaderNodeTexCoord").outputs["Generated"], shift.inputs[0])
    tree.links.new(shift.outputs[0], tree.nodes["Background"].inputs["Color"])
    scene.world, scene.view_settings.exposure = world, -1
    dataset, _ = props.capture(tmp_path, views=4, size=48)
    assert sorted(mirror.area for mirror in dataset.mirrors) == pytest.approx([2.8, 2.8, 5.6, 5.6, 8, 8], rel=1e-4)
    probe = pixels.read(dataset.probe)[..., :3]
    for frame in dataset.train:
        origins, directions = frame.camera.rays(frame.camera.pixel_centres().reshape(-1, 2))
        which, light = first_hits(dataset.mirrors, origins, directions)[0], pixels.read(frame.linear_image)
        assert np.mean((which >= 0) != (light[..., 3].ravel() > 0.5)) < 0.02
        for index in np.flatnonzero(np.bincount(which[which >= 0]) > 100):
            mirror, seen = dataset.mirrors[index], directions[which == index]
            predicted = mirror.reflectance(seen) * look_up_probe(probe, mirror.reflect(seen))
            assert np.median(np.abs(predicted - light.reshape(-1, 4)[which == index, :3]).max(1)) < 0.02


def test_only_flat_convex_polished_pieces_are_mirrors(scene):
    def add(make, x, paint, **shape):
        make(location=(x, 0, 0), **shape)
        bpy.context.object.data.materials.append(paint)
        return bpy.context.object

    def areas(**options):
        found = survey.survey(scene, bpy.context.view_layer, CaptureOptions.from_json({**props.QUICK, **options}))
        return [(round(mirror.area, 2), len(mirror.corners)) for mirror in found.mirrors]

    shapes = bpy.ops.mesh
    add(shapes.primitive_grid_add, 0, chrome()).modifiers.new("Doors", "ARRAY").relative_offset_displace[0] = 1.1
    add(shapes.primitive_circle_add, 5, chrome(), fill_type="NGON")
    add(shapes.primitive_plane_add, 7, chrome(Roughness=0.1))
    add(shapes.primitive_plane_add, 9, chrome(Metallic=0.7))
    add(shapes.primitive_cube_add, -3, chrome()).data.shade_smooth()
    add(shapes.primitive_grid_add, -6, chrome()).data.polygons[55].material_index = 1
    bpy.context.object.data.materials.append(props.material())
    props.ball(location=(0, 0, 2), paint=chrome())
    assert areas() == [(4, 4), (4, 4), (3.12, 32)]
    assert areas(rig="GRID") == areas(background="WORLD") == areas(engine="WORKBENCH") == []
