"""One Bake of an animation, and then its NeRF, its mesh and its stand-in in renders and in exports.

A blue block sweeps across the front of an orange one. Each picture is held to Blender's own of the source.
"""

import bpy
import numpy as np
import pytest

from blender_addon.importers import moving
from blender_addon.link.steps import complete
from blender_addon.preview import stand_ins
from blender_addon.scene import animated, nerfs
from blender_addon.workflows import backend, sequences
from blender_addon.workflows.assets import meshes
from blender_addon.workflows.session import SceneRef
from blender_addon.workflows.stand_ins import is_outdated
from tests.blender.studio import census, on_a_farm, psnr, render, set_up
from tests.blender.test_swap import key
from tests.blocks import build_blocks

START, END = np.array([-0.8, -0.8, 0]), np.array([0.8, -0.8, 0])  # of the blue block, at frames 1 and 5


def key_evenly(obj, path, values):
    key(obj, path, values)
    for curve in animated._curves(obj.animation_data):
        for point in curve.keyframe_points:
            point.interpolation = "LINEAR"


def bake(folder, loose=0):
    """So many of the blocks, the blue one first, get a material that changes, and so have no true motion."""
    bpy.ops.wm.read_homefile(use_empty=True)
    scene = bpy.context.scene
    orange, blue = build_blocks(scene, folder / "kiln")
    key_evenly(blue, "location", {1: START, 5: END})
    set_up(scene, folder)
    scene.render.resolution_x = scene.render.resolution_y = 64
    settings = scene.nerfkiln
    settings.bake_span, settings.texture_size, settings.size = "ANIMATION", 128, (48, 48)
    for obj in (blue, orange)[:loose]:
        key(obj.data.materials[0].node_tree.nodes["Principled BSDF"].inputs["IOR"], "default_value", {1: 1, 5: 2})
        settings.seconds, settings.mesh_resolution = 10, 32
    bpy.ops.nerfkiln.bake()
    bpy.ops.wm.save_as_mainfile(filepath=str(folder / "baked.blend"))
    return folder / "baked.blend"


def opened(blend, folder):
    bpy.ops.wm.open_mainfile(filepath=str(blend))
    scene = bpy.context.scene
    scene.render.filepath = str(folder / "frame")
    return scene, nerfs.current_object(scene)


@pytest.fixture(scope="module")
def baked(addon, tmp_path_factory):
    return bake(tmp_path_factory.mktemp("animation"))


@pytest.fixture
def shot(baked, tmp_path):
    return opened(baked, tmp_path)


def picture_of(scene, what, frame):
    bpy.ops.nerfkiln.swap(to=what)
    scene.frame_set(frame)
    return render(scene, bpy.ops.nerfkiln.render)


def blue_x(obj):
    """Where the blue block is, in a mesh as it is evaluated now."""
    evaluated = obj.evaluated_get(bpy.context.evaluated_depsgraph_get())
    points = np.array([obj.matrix_world @ vertex.co for vertex in evaluated.data.vertices])
    blue = points[points[:, 1] < -0.52]
    return (blue[:, 0].min() + blue[:, 0].max()) / 2


def add_sunlit_wall(scene):
    """Behind the blocks. The sun throws their shadows up on it, clear of them."""
    bpy.ops.mesh.primitive_plane_add(size=8, location=(0, 1, 0), rotation=(np.pi / 2, 0, 0))
    bpy.ops.object.light_add(type="SUN", rotation=(2.15, 0, 0))
    for obj in scene.objects:
        obj.visible_diffuse = obj.visible_glossy = obj.type == "LIGHT"  # The blocks' own glow would only add noise.


def test_one_click_gives_a_nerf_of_the_action_and_a_mesh_that_plays_in_time_with_it(shot):
    scene, nerf = shot
    settings = nerf.nerfkiln
    assert (settings.method, settings.frames[:], settings.closes) == ("dynamic", (1, 5), False)
    bpy.ops.nerfkiln.swap(to="MESH")
    for changes in ({}, {"playback": "LOOP"}, {"closes": True}, {"speed": 0.5}, {"playback": "PING_PONG"}):
        for name, value in changes.items():
            setattr(settings, name, value)
        for frame in range(-6, 22):
            scene.frame_set(frame)
            expected = START[0] + (END - START)[0] * nerfs.describe(nerf).time_at(frame)
            assert blue_x(settings.mesh) == pytest.approx(expected, abs=1e-3), (changes, frame)
    assert not meshes.is_edited(settings.mesh)
    settings.mesh.data.shape_keys.key_blocks[2].data[0].co.z += 1
    assert meshes.is_edited(settings.mesh)


def test_each_frame_casts_its_own_shadow_and_nothing_is_meshed_or_left_behind(shot, monkeypatch):
    scene, nerf = shot
    add_sunlit_wall(scene)
    monkeypatch.setattr(backend, "export", None)
    nerf.nerfkiln.frames = (11, 15)
    truths = [picture_of(scene, "SOURCE", frame) for frame in (1, 5)]
    before = census(), len(bpy.data.actions), len(bpy.data.shape_keys)
    for frame, (truth, other) in ((11, truths), (15, truths[::-1])):
        wall = picture_of(scene, "NERF", frame)[:16]
        assert psnr(wall, truth[:16]) > psnr(other[:16], truth[:16]) + 20
    assert (census(), len(bpy.data.actions), len(bpy.data.shape_keys)) == before


@pytest.mark.parametrize(("position", "is_tracked"), [("CENTER", False), ("START", False), ("CENTER", True)])
def test_limbs_and_their_shadows_blur_as_the_sources_do(shot, position, is_tracked):
    """A camera that keeps up with the blue block sees it sharp."""
    scene, _ = shot
    add_sunlit_wall(scene)
    if is_tracked:
        key_evenly(scene.camera, "location", {1: (START[0], -4, 0), 5: (END[0], -4, 0)})
    scene.cycles.samples = 32
    scene.render.motion_blur_shutter, scene.render.motion_blur_position = 1, position
    changes = []
    for what in ("SOURCE", "NERF"):
        scene.render.use_motion_blur = False
        sharp = picture_of(scene, what, 4)
        scene.render.use_motion_blur = True
        changes.append(picture_of(scene, what, 4) - sharp)
    truth, ours = changes
    for part in (slice(0, 16), slice(20, 44)):  # the shadows, and the blocks
        assert np.linalg.norm((ours - truth)[part]) < 0.6 * np.linalg.norm(truth[part])


def test_a_farm_plays_each_duplicate_at_its_own_time(shot, tmp_path):
    scene, nerf = shot
    bpy.ops.nerfkiln.swap(to="NERF")
    twin = nerf.copy()
    scene.collection.objects.link(twin)
    twin.location.z += 1.05
    twin.nerfkiln.playback = "KEYED"
    key(twin.nerfkiln, "time", {1: 1, 5: 0})
    assert (is_outdated(nerf), is_outdated(twin)) == (False, True)
    scene.frame_start, scene.frame_end, scene.frame_step = 2, 4, 2
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "farm.blend"), copy=True)
    farm = on_a_farm(tmp_path / "farm.blend")
    for frame, (theirs, other) in ((2, farm), (4, farm[::-1])):
        scene.frame_set(frame)
        ours = render(scene)
        assert psnr(theirs, ours) > psnr(other, ours) + 10


def test_exports_play_as_the_nerf_does_and_replace_only_their_own(shot, tmp_path):
    scene, nerf = shot
    nerf.nerfkiln.frames, nerf.nerfkiln.playback, scene.nerfkiln.mesh_faces = (11, 13), "PING_PONG", 500
    folder = tmp_path / "frames"
    bpy.ops.nerfkiln.export_mesh_sequence(filepath=str(folder), file_format="PLY")
    bpy.ops.nerfkiln.export_animated_glb(filepath=str(tmp_path / "clip.glb"))
    assert sorted(path.name for path in folder.iterdir()) == [
        ".nerfkiln-meshes",
        *(f"00{n}.ply" for n in range(11, 15)),
    ]
    bpy.ops.import_scene.gltf(filepath=str(tmp_path / "clip.glb"))
    clip = bpy.context.object
    for frame, x in enumerate((-0.8, 0, 0.8, 0)):
        scene.frame_set(frame)
        bpy.ops.wm.ply_import(filepath=str(folder / f"00{11 + frame}.ply"))
        assert [blue_x(clip), blue_x(bpy.context.object)] == pytest.approx([x, x], abs=1e-3)
    (folder / "0012.ply").write_text("mine")
    with pytest.raises(RuntimeError, match=r"0012\.ply.*switch on Overwrite"):
        bpy.ops.nerfkiln.export_mesh_sequence(filepath=str(folder), file_format="PLY")
    assert (folder / "0012.ply").read_text() == "mine"


def test_a_rebake_takes_the_action_as_it_is_now_and_delete_leaves_nothing(shot, tmp_path):
    scene, nerf = shot
    scene.nerfkiln.folder = str(tmp_path / "kiln")
    blue = next(obj for obj in scene.objects if obj.animation_data)
    bpy.ops.nerfkiln.swap(to="MESH")
    key_evenly(blue, "location", {7: START})
    scene.frame_set(3)
    bpy.ops.nerfkiln.rebake()
    assert (nerf.nerfkiln.frames[:], nerf.nerfkiln.closes) == ((1, 7), True)
    assert [scene.frame_set(frame) or blue_x(nerf.nerfkiln.mesh) for frame in (2, 6)] == pytest.approx(
        [-0.4, 0], abs=1e-3
    )
    bpy.ops.nerfkiln.delete_asset()
    assert [len(each) for each in (bpy.data.actions, bpy.data.shape_keys, bpy.data.collections[1:])] == [1, 0, 0]


def test_without_true_motion_a_flipbook_plays_and_the_shutter_still_blurs(addon, tmp_path):
    scene, nerf = opened(bake(tmp_path, loose=2), tmp_path)
    assert len(moving.pages_of(stand_ins.objects(nerf)[0]).objects) == 5
    truths = [picture_of(scene, "SOURCE", frame)[..., 3] for frame in (1, 5)]
    for what in ("NERF", "MESH"):
        for frame, (truth, other) in ((1, truths), (5, truths[::-1])):
            alpha = picture_of(scene, what, frame)[..., 3]
            assert psnr(alpha, truth) > psnr(alpha, other) + 2
    nerf.nerfkiln.use_proxy = False
    steps = np.mean([picture_of(scene, "NERF", frame) for frame in (2, 3, 4)], 0)
    sharp = picture_of(scene, "NERF", 3)
    scene.render.use_motion_blur, scene.render.motion_blur_shutter = True, 3
    blurred = picture_of(scene, "NERF", 3)
    assert psnr(blurred, steps) > psnr(sharp, steps) + 4
    with pytest.raises(RuntimeError, match="Export a sequence of meshes instead"):
        bpy.ops.nerfkiln.export_animated_glb(filepath=str(tmp_path / "clip.glb"))
    scene.nerfkiln.mesh_resolution = 24
    complete(sequences.sequence_steps(SceneRef(scene), tmp_path / "frames", ".obj", range(1, 3), None, False))
    assert sorted(path.name for path in (tmp_path / "frames").glob("0*")) == ["0001.obj", "0002.obj"]
    before = len(bpy.data.objects)
    bpy.ops.nerfkiln.delete_asset()
    assert (len(bpy.data.objects), len(bpy.data.node_groups), before > 10) == (3, 0, True)
