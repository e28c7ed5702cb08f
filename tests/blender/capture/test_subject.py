import bpy
import numpy as np
import pytest

from blender_addon.capture import pixels
from nerfkiln.core.errors import KilnError
from tests.blender.capture import props

FROM_ABOVE = {"kind": "ANGLES", "angles": [[0, 60]], "distance": 3}


def modifiers():
    item = props.cube()
    array = item.modifiers.new("Array", "ARRAY")
    array.count, array.show_viewport = 3, False
    return [(-1, -1, -1), (5, 1, 1)]


def collection_instance():
    kit = bpy.data.collections.new("Kit")
    item = props.cube()
    bpy.context.scene.collection.objects.unlink(item)
    kit.objects.link(item)
    bpy.ops.object.collection_instance_add(collection="Kit", location=(10, 0, 0))
    return [(9, -1, -1), (11, 1, 1)]


def scatter(source=None):
    """Geometry nodes put a cube on each corner of a large one."""
    tree = bpy.data.node_groups.new("Scatter", "GeometryNodeTree")
    for side in ("INPUT", "OUTPUT"):
        tree.interface.new_socket("Geometry", in_out=side, socket_type="NodeSocketGeometry")
    kinds = ["NodeGroupInput", "GeometryNodeInstanceOnPoints", "NodeGroupOutput"]
    start, copies, end = (tree.nodes.new(kind) for kind in kinds)
    shape = tree.nodes.new("GeometryNodeObjectInfo" if source else "GeometryNodeMeshCube")
    if source:
        shape.inputs["Object"].default_value, shape.inputs["As Instance"].default_value = source, True
    tree.links.new(start.outputs[0], copies.inputs["Points"])
    tree.links.new(shape.outputs["Geometry" if source else "Mesh"], copies.inputs["Instance"])
    tree.links.new(copies.outputs[0], end.inputs[0])
    props.cube("Scatter", scale=(2, 2, 2)).modifiers.new("Scatter", "NODES").node_group = tree
    return [(-3, -3, -3), (3, 3, 3)]


def curve():
    bpy.ops.curve.primitive_bezier_circle_add()
    bpy.context.object.data.bevel_depth = 0.25
    return [(-1.25, -1.25, -0.25), (1.25, 1.25, 0.25)]


def hidden_and_results():
    props.cube().hide_viewport = True
    props.cube("Hidden", (9, 0, 0)).hide_render = True
    props.cube("Result", (0, 0, 0), (3, 3, 3))["nerfkiln_result"] = True
    return [(-1, -1, -1), (1, 1, 1)]


def background_scene():
    scene, item = bpy.context.scene, props.cube("Set", (4, 0, 0))
    scene.background_set = bpy.data.scenes.new("Set")
    scene.background_set.collection.objects.link(item)
    scene.collection.objects.unlink(item)
    props.cube()
    return [(-1, -1, -1), (5, 1, 1)]


def volume():
    source, smoke = props.cube(), props.material()
    source.hide_render = True
    bpy.ops.object.volume_add()
    bpy.context.object.modifiers.new("Fill", "MESH_TO_VOLUME").object = source
    bpy.context.object.modifiers["Fill"].voxel_amount = 80  # Blender 5 rounds bounds up to blocks of 8 voxels
    bpy.context.object.data.materials.append(smoke)
    tree = smoke.node_tree
    tree.links.clear()
    shader, grid = tree.nodes.new("ShaderNodeVolumePrincipled"), tree.nodes.new("ShaderNodeAttribute")
    grid.attribute_name = "density"  # bpy 5.3 draws nothing of a volume unless an Attribute node names a grid
    tree.links.new(grid.outputs[2], shader.inputs["Density"])
    tree.links.new(shader.outputs[0], tree.nodes["Material Output"].inputs["Volume"])
    if bpy.app.version >= (5, 0):
        bpy.context.scene.cycles.volume_biased = True  # ray marching, which needs no slow build of an octree
    return [(-1, -1, -1), (1, 1, 1)]


def fur():
    hair = props.ball().modifiers.new("Fur", "PARTICLE_SYSTEM").particle_system.settings
    hair.type, hair.count, hair.hair_length = "HAIR", 2000, 1.0
    return [(-2.05, -2.05, -2.05), (2.05, 2.05, 2.05)]


@pytest.mark.parametrize(
    "build", [modifiers, collection_instance, scatter, curve, hidden_and_results, background_scene, volume, fur]
)
def test_the_rig_fits_what_blender_renders(scene, tmp_path, build):
    expected = np.array(build())
    dataset, _ = props.capture(tmp_path, views=4, size=(64, 48))
    assert dataset.bounds == pytest.approx(expected, abs=0.12 if build in (volume, fur) else 0.01)
    assert dataset.depth_is_exact == (build not in (volume, fur))
    for frame in dataset.train:
        alpha = props.alpha_of(frame)
        assert alpha.mean() > 0.01
        assert max(alpha[[0, -1]].max(), alpha[:, [0, -1]].max()) < 0.6


@pytest.mark.parametrize("surroundings", [True, False])
def test_other_objects_are_unseen_but_still_cast_shadows(scene, tmp_path, surroundings):
    props.cube("Tile", scale=(1, 1, 0.1)).parent = props.sun()
    roof = props.cube("Roof", (0, 0, 3), (4, 4, 0.1))
    for keyed in ("hide_render", "visible_camera"):
        roof.keyframe_insert(keyed)
    dataset, _ = props.capture(tmp_path, objects=["Sun"], surroundings=surroundings, rig=FROM_ABOVE)
    picture = pixels.read(dataset.train[0].linear_image)
    assert picture[0, 0, 3] == 0
    assert picture[16, 16, 3] == 1
    assert (picture[16, 16, 0] < 0.05) == surroundings


@pytest.mark.parametrize("engine", ["EEVEE", "WORKBENCH"])
def test_picking_works_in_the_other_engines(scene, tmp_path, engine):
    scene.eevee.use_shadows = False  # without a GPU they take most of the time
    props.cube("Tile", scale=(1, 1, 0.1))
    props.cube("Roof", (0, 0, 3), (4, 4, 0.1))
    props.sun()
    alpha = props.alpha_of(props.capture(tmp_path, objects=["Tile"], engine=engine, rig=FROM_ABOVE)[0].train[0])
    assert alpha[16, 16] > 0.99
    assert alpha.mean() < 0.15


def test_instances_show_though_their_source_is_not_picked(scene, tmp_path):
    scatter(props.ball("Stone", radius=0.5))
    rig = {"kind": "ANGLES", "angles": [[0, 0]]}
    (frame,) = props.capture(tmp_path, objects=["Scatter"], rig=rig, size=64)[0].train
    u, v = frame.camera.project(np.array([2, -2, 2]))[0].astype(int)
    assert props.alpha_of(frame)[v, u] == 1
    assert props.alpha_of(frame)[32, 32] == 0


def test_a_floor_that_was_asked_for_and_dwarfs_the_rest_is_pointed_out(scene, tmp_path):
    props.ball()
    props.cube("Floor", (0, 0, -1), (30, 30, 0.01))
    dataset, report = props.capture(tmp_path, subject="SCENE")
    assert any('"Floor" dwarfs' in warning for warning in report.warnings)
    assert min(frame.camera.position[2] for frame in dataset.train) > 0


def test_lights_and_empties_are_nothing_to_capture(scene, tmp_path):
    props.sun()
    bpy.ops.object.empty_add()
    with pytest.raises(KilnError, match="nothing to capture"):
        props.capture(tmp_path)
