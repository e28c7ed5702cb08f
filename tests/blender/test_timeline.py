"""Animations as the artist meets them, with no model: what counts as animated, retiming, and Swap."""

import math
import tomllib

import bpy
import numpy as np
import pytest

from blender_addon.capture.options import CaptureOptions, Rig
from blender_addon.scene import animated, nerfs, sources, swap
from blender_addon.scene.timing import Timing, times_around
from blender_addon.workflows import animations, bake, capture, forecast, sketch, train
from blender_addon.workflows.assets import provenance
from nerfkiln.protocol.messages import ModelFacts
from tests.blender.test_panels import Layout, draw_everything
from tests.blender.test_swap import empty, key
from tests.blocks import BOUNDS, ORANGE, add_block

ALWAYS = (-math.inf, math.inf)


@pytest.fixture
def block(scene):
    return add_block(scene, *ORANGE)


@pytest.fixture
def moving(scene, tmp_path):
    """A NeRF object of frames 1 to 5, whose model is never opened."""
    obj = nerfs.add(scene, tmp_path / "model.nerf", None, BOUNDS, moves=True)
    animations.play_as_captured(obj, ModelFacts(BOUNDS, True, frames=(1, 5)))
    return obj


def slide(obj):
    key(obj, "location", {3: (0, 0, 0), 9: (1, 0, 0)})
    return obj


def by_armature(scene, block):
    rig = bpy.data.objects.new("Rig", bpy.data.armatures.new("Rig"))
    scene.collection.objects.link(rig)
    bpy.context.view_layer.objects.active = rig
    bpy.ops.object.mode_set(mode="EDIT")
    rig.data.edit_bones.new("Bone").tail = (0, 0, 1)
    bpy.ops.object.mode_set(mode="OBJECT")
    slide(rig.pose.bones[0])
    block.modifiers.new("Rig", "ARMATURE").object = rig


def by_shape_key(scene, block):
    block.shape_key_add()
    key(block.shape_key_add(), "value", {3: 0, 9: 1})


def by_strip(scene, block):
    keys = slide(block).animation_data
    keys.nla_tracks.new().strips.new("Strip", 20, keys.action)
    keys.action = None


def by_driver(scene, block):
    target = block.driver_add("scale", 0).driver.variables.new().targets[0]
    target.id, target.data_path = slide(empty(scene)), "location.x"


def by_material(scene, block):
    key(block.data.materials[0].node_tree.nodes["Principled BSDF"].inputs["Roughness"], "default_value", {3: 0, 9: 1})


def by_nodes(scene, block):
    tree = block.modifiers.new("Nodes", "NODES").node_group = bpy.data.node_groups.new("Nodes", "GeometryNodeTree")
    tree.nodes.new("GeometryNodeInputSceneTime")


def by_a_neighbours_slot(scene, block):
    action = slide(empty(scene)).animation_data.action
    keys = block.animation_data_create()
    keys.action, keys.action_slot = action, action.slots.new("OBJECT", "Still")


@pytest.mark.parametrize(
    ("animate", "span"),
    [
        (lambda scene, block: slide(block), (3, 9)),
        (lambda scene, block: setattr(block, "parent", slide(empty(scene))), (3, 9)),
        (lambda scene, block: setattr(block.constraints.new("TRACK_TO"), "target", slide(empty(scene))), (3, 9)),
        (by_armature, (3, 9)),
        (by_shape_key, (3, 9)),
        (by_driver, (3, 9)),
        (by_material, (3, 9)),
        (by_strip, (20, 26)),
        (lambda scene, block: setattr(block.driver_add("location", 0).driver, "expression", "frame / 9"), ALWAYS),
        (lambda scene, block: block.modifiers.new("Cloth", "CLOTH"), ALWAYS),
        (lambda scene, block: block.modifiers.new("Cache", "MESH_CACHE"), ALWAYS),
        (by_nodes, ALWAYS),
        (lambda scene, block: slide(empty(scene)), None),
        (lambda scene, block: setattr(slide(empty(scene)), "parent", block), None),
        (lambda scene, block: key(block, "location", {3: (1, 0, 0), 9: (1, 0, 0)}), None),
        (by_a_neighbours_slot, None),
    ],
)
def test_what_counts_as_animated_and_when(scene, block, animate, span):
    animate(scene, block)
    assert animated.span_of([block]) == span


def test_the_panel_offers_an_animated_subjects_own_frames_and_says_that_they_take_longer(scene, block):
    def panel():
        sketch.redo()
        return draw_everything(open_only=True)

    def bake_frames():
        return animations.as_baked(scene, sketch.latest().options, sketch.latest().span).rig.frames

    settings = scene.nerfkiln
    assert "bake_span" not in panel()
    slide(block)
    assert "bake_span" in panel()
    still = forecast.of(scene, sketch.latest())
    settings.bake_span = "ANIMATION"
    assert "first_frame" in panel()
    assert (settings.first_frame, settings.last_frame, 1) == bake_frames() == (3, 9, 1)
    moving = forecast.of(scene, sketch.latest())
    assert (moving.training - still.training, moving.capture > still.capture) == (120, True)

    scene.frame_end = 100  # which the artist has now chosen
    assert (settings.first_frame, settings.last_frame, 1) == bake_frames() == (1, 100, 1)
    settings.last_frame = 7
    panel()
    assert bake_frames() == (1, 7, 1)
    bpy.ops.nerfkiln.reset_frames()
    assert settings.last_frame == 100
    assert animations.as_baked(scene, CaptureOptions(), (3, 9)) == CaptureOptions()
    settings.method, settings.bake_span = "dynamic", "STILL"
    assert (settings.animate, settings.method) == (False, "hashgrid")


@pytest.mark.parametrize(
    ("settings", "quarters"),
    [
        ({}, [0, 0, 1, 2, 3, 4, 4, 4, 4, 4, 4, 4]),
        ({"speed": 0.5}, [0, 0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 4, 4]),
        ({"frames": (6, 2)}, [4, 4, 4, 3, 2, 1, 0, 0, 0, 0, 0, 0]),
        ({"playback": "LOOP"}, [4, 0, 1, 2, 3, 4, 0, 1, 2, 3, 4, 0]),
        ({"playback": "LOOP", "closes": True}, [3, 0, 1, 2, 3, 0, 1, 2, 3, 0, 1, 2]),
        ({"playback": "LOOP", "closes": True, "speed": 0.5}, [3.5, 0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 0, 0.5, 1]),
        ({"playback": "LOOP", "speed": 0.5}, [4, 0, 0.5, 1, 1.5, 2, 2.5, 3, 3.5, 4, 0, 0.5]),
        ({"playback": "LOOP", "speed": 2}, [3, 0, 2, 4, 1, 3, 0, 2, 4, 1, 3, 0]),
        ({"playback": "LOOP", "frames": (5, 1)}, [0, 4, 3, 2, 1, 0, 4, 3, 2, 1, 0, 4]),
        ({"playback": "PING_PONG"}, [1, 0, 1, 2, 3, 4, 3, 2, 1, 0, 1, 2]),
    ],
)
def test_retiming_skips_and_doubles_no_frame(moving, settings, quarters):
    for name, value in settings.items():
        setattr(moving.nerfkiln, name, value)
    assert [4 * nerfs.describe(moving).time_at(frame) for frame in range(12)] == pytest.approx(quarters)
    assert "playback" in draw_everything(open_only=True)


def test_a_keyed_time_is_followed_and_the_jump_of_a_loop_is_no_motion(scene, moving):
    moving.nerfkiln.playback = "KEYED"
    key(moving.nerfkiln, "time", {1: 1, 11: 0})
    for point in animated.curve_of(moving, animated.TIME).keyframe_points:
        point.interpolation = "LINEAR"
    scene.frame_set(3)
    timing = nerfs.describe(moving).timing
    assert times_around(moving, timing, 3, (-0.5, 0, 0.5)) == pytest.approx((0.85, 0.8, 0.75))
    assert times_around(moving, Timing((1, 5), playback="LOOP"), 6, (-0.5, 0, 0.5)) == (-0.125, 0, 0.125)


@pytest.mark.parametrize("name", ["animated_glb", "mesh_sequence", "splat_sequence"])
def test_the_file_browser_shows_an_exports_settings(scene, name):
    shown, kind = [], getattr(bpy.types, f"NERFKILN_OT_export_{name}")
    ours = [each for each in reversed(kind.__mro__) if each.__module__.startswith("blender_addon")]
    members = {key: value for each in ours for key, value in vars(each).items() if key.startswith("draw")}
    members |= {"layout": Layout(shown), "file_format": "PLY"}
    browser = type("Drawn", (), members | {"bl_rna": getattr(bpy.ops.nerfkiln, f"export_{name}").get_rna_type()})()
    area = next(area for area in bpy.context.window_manager.windows[0].screen.areas if area.type == "VIEW_3D")
    with bpy.context.temp_override(window=bpy.context.window_manager.windows[0], area=area, region=area.regions[0]):
        browser.draw(bpy.context)
    assert {"frame_start", "frame_end"} <= set(shown)


def test_a_longer_rebake_keeps_the_artists_offset_and_pace(moving):
    moving.nerfkiln.frames = (11, 19)
    animations.learn(moving, ModelFacts(BOUNDS, True, frames=(0, 6)))
    assert moving.nerfkiln.frames[:] == (10, 22)
    moving.nerfkiln.property_unset("captured")  # which a file of 0.1.0 lacks
    animations.learn(moving, ModelFacts(BOUNDS, True, frames=(1, 48)))
    assert moving.nerfkiln.frames[:] == (10, 22)


@pytest.mark.parametrize("keyed", ["nothing", "block", "parent", "root"])
def test_swap_adds_no_motion_but_follows_a_later_move_of_the_whole_character(scene, block, moving, keyed):
    parent = block.parent = empty(scene, (0, 1, 0))
    root = parent.parent = empty(scene, (0, 0, 2))
    root.rotation_euler.z = 1
    if keyed != "nothing":
        slide({"block": block, "parent": parent, "root": root}[keyed])
    scene.frame_set(5)
    sources.write(moving.nerfkiln.source, sources.Source((sources.SourceObject.animated(block),)))

    def steps():
        """Of the model from where it was captured, at two frames."""
        matrices = np.array([scene.frame_set(frame) or nerfs.describe(moving).matrix for frame in (3, 9)])
        np.testing.assert_allclose(matrices[:, :3, :3], [np.eye(3)] * 2, atol=1e-5)
        return matrices[:, :3, 3]

    assert not swap.swap_in(scene, moving, "NERF")
    np.testing.assert_allclose(steps(), 0, atol=1e-5)
    if keyed == "root":
        root.parent = empty(scene, (7, 0, 0))
        root.matrix_parent_inverse.translation = (-7, 0, 0)
        swap.follow_new_parent(scene, moving)
        root = root.parent
    root.location.y += 3
    np.testing.assert_allclose(steps(), [(0, 3, 0)] * 2, atol=1e-5)
    swap.swap_back(scene, moving)
    assert moving.parent is None


def test_capture_and_a_recipe_take_the_frames_shown_but_an_older_script_gets_the_scenes(scene, block, tmp_path):
    def frames(is_clicked):
        options = capture.options_of(scene, bpy.context.view_layer)
        return capture.with_shown_frames(scene, options, is_clicked).rig.frames

    slide(block)
    scene.nerfkiln.animate = True
    assert (frames(True), frames(False)) == ((3, 9, 1), None)
    scene.nerfkiln.bake_span = "ANIMATION"
    assert frames(False) == (3, 9, 1)
    bpy.ops.nerfkiln.save_recipe(filepath=str(tmp_path / "farm.toml"), as_it_is=True)
    assert tomllib.loads((tmp_path / "farm.toml").read_text())["capture"]["rig"]["frames"] == [3, 9, 1]


def test_train_leaves_the_method_to_the_backend_until_one_is_chosen(scene, tmp_path):
    assert train.new_training(scene, tmp_path, tmp_path).method == "auto"
    scene.nerfkiln.method = "hashgrid"
    assert train.new_training(scene, tmp_path, tmp_path).method == "hashgrid"


def test_a_rebake_of_a_cycle_ignores_the_length_of_the_shot(scene, moving):
    def frames():
        recorded = CaptureOptions(animate=True, rig=Rig(frames=(1, 5, 1)))
        return animations.as_baked(scene, animations.as_rebaked(scene, moving, recorded, (1, 7)), (1, 7)).rig.frames

    settings, options = moving.nerfkiln, CaptureOptions(animate=True)
    settings.has_open_range, settings.follows_action = True, animations.follows_action(scene, options, (1, 5))
    scene.frame_end = 600
    assert frames() == (1, 7, 1)
    settings.follows_action = animations.follows_action(scene, options, (1, 5))
    assert frames() == (1, 600, 1)
    settings.playback = "LOOP"
    assert frames() == (1, 5, 1)


@pytest.mark.parametrize(("plays", "scene_end"), [((1, 250), 250), ((1, 250), 600), ((101, 350), 250)])
def test_a_rebake_of_the_first_release_keeps_its_kind_and_its_frames(scene, block, moving, plays, scene_end):
    sources.write(moving.nerfkiln.source, sources.Source((sources.SourceObject.of(slide(block)),)))
    moving.nerfkiln.property_unset("captured")
    moving.nerfkiln.frames, scene.frame_end = plays, scene_end
    options = animations.as_rebaked(scene, moving, provenance.options_again(scene, moving), (3, 9))
    assert (options.animate, options.rig.frames) == (True, (1, 250, 1))
    moving.nerfkiln.moves, scene.nerfkiln.animate = False, True
    assert not provenance.options_again(scene, moving).animate


def test_a_still_that_turns_moving_is_prepared_and_played_as_such(scene, tmp_path):
    obj = nerfs.add(scene, tmp_path / "model.nerf", None, BOUNDS, moves=False)
    training = train.new_training(scene, tmp_path, tmp_path)
    training.state.model = ModelFacts(BOUNDS, True, frames=(3, 9))
    prepared = bake._as_rebaked(obj, training, sources.Source())
    animations.learn(obj, training.state.model)
    assert (prepared.timing.steps, nerfs.describe(obj).timing.steps, obj.nerfkiln.frames[:]) == (6, 6, (3, 9))


@pytest.mark.parametrize("cause", ["nothing", "subject", "light", "world", "method"])
def test_an_animation_is_baked_only_if_something_can_change(scene, block, cause):
    lamp = bpy.data.objects.new("Lamp", bpy.data.lights.new("Lamp", "POINT"))
    scene.collection.objects.link(lamp)
    scene.world = bpy.data.worlds.new("World")
    scene.nerfkiln.bake_span = "ANIMATION"
    {
        "nothing": lambda: slide(empty(scene)),
        "subject": lambda: slide(block),
        "light": lambda: key(lamp.data, "energy", {3: 0, 9: 1}),
        "world": lambda: key(scene.world, "color", {3: (0, 0, 0), 9: (1, 1, 1)}),
        "method": lambda: setattr(scene.nerfkiln, "method", "dynamic"),
    }[cause]()
    sketch.redo()
    assert capture.options_to_bake(scene).animate == sketch.latest().options.animate == (cause != "nothing")
    assert ("bake_result" in draw_everything(open_only=True)) == (cause == "nothing")


def test_bakes_own_work_is_not_taken_for_the_artists(scene, block, tmp_path):
    at_the_click = animations.activity(scene)
    obj = nerfs.add(scene, tmp_path / "model.nerf", None, BOUNDS, moves=True)
    train.adopt(obj, train.new_training(scene, tmp_path, tmp_path), None)
    bpy.context.view_layer.update()
    assert (animations.activity(scene), obj.nerfkiln.method) == (at_the_click, "dynamic")
    block.location.x += 1
    assert animations.activity(scene) != at_the_click
