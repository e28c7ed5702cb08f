"""Animated captures, against what Blender itself renders and evaluates."""

import struct

import bpy
import numpy as np
import pytest
from mathutils.bvhtree import BVHTree

from blender_addon.capture import pixels
from blender_addon.capture.analysis import analyse_scene
from blender_addon.capture.animation.fitting import trimmed
from blender_addon.capture.animation.history import History
from blender_addon.capture.animation.latecomers import settle_animation
from blender_addon.capture.choice.parts import survey_scene
from blender_addon.capture.options import CaptureOptions
from blender_addon.workflows.animations import usual_frames
from nerfkiln.datasets.layers import carried_layer, loose_layer
from tests.blender.capture import props


@pytest.fixture(autouse=True)
def lit(scene, monkeypatch):
    monkeypatch.setattr("blender_addon.capture.probe._FOR_SHADING", (16, 1))
    scene.view_settings.view_transform = "Standard"
    scene.frame_end = 7
    props.sun()


def key(item, name, **values):
    """As in `f1=0, f7=2`."""
    for frame, value in values.items():
        setattr(item, name, value)
        item.keyframe_insert(name, frame=int(frame[1:]))


def analysed(**options):
    options = CaptureOptions.from_json({**props.QUICK, "animate": True, "size": 200, **options})
    return analyse_scene(bpy.context.scene, bpy.context.view_layer, options)


def nearest(motion, time, points):
    """The distance of each world point from the surface in pixels, and its triangle and barycentric weights."""
    pose = motion.at(time)
    vertices, triangles = pose.vertices + motion.origin, motion.triangles[pose.shown]
    tree = BVHTree.FromPolygons(vertices.tolist(), triangles.tolist())
    places, _, faces, distances = zip(*map(tree.find_nearest, points.tolist()), strict=True)
    corners = triangles[list(faces)]
    first, edges = vertices[corners[:, 0]], vertices[corners[:, 1:]] - vertices[corners[:, :1]]
    along = ((np.array(places) - first)[:, None] @ np.linalg.pinv(edges))[:, 0]
    return np.array(distances) / motion.pixel, corners, np.c_[1 - along.sum(1), along]


def seen_points(frame):
    depth = pixels.read(frame.depth)[..., 0]
    return frame.camera.unproject(frame.camera.pixel_centres()[depth > 0], depth[depth > 0])


def assert_renders_show_the_motion(dataset):
    for frame in carried_layer(dataset).train:
        points = seen_points(frame)
        assert len(points) > 10
        assert nearest(dataset.motion, frame.camera.time, points)[0].max() < 0.2


def worst_miss(motion, item, moments):
    """In pixels, of a subject of one mesh. Each true vertex is paired with the same stored one throughout."""
    scene, misses, pairs = bpy.context.scene, [], None
    for moment in moments:
        scene.frame_set(int(moment), subframe=moment % 1)
        shown = item.evaluated_get(bpy.context.evaluated_depsgraph_get())
        true = np.array([shown.matrix_world @ vertex.co for vertex in shown.data.vertices])
        stored = motion.at((moment - 1) / (scene.frame_end - 1)).vertices + motion.origin
        pairs = np.linalg.norm(true[:, None] - stored, axis=2).argmin(1) if pairs is None else pairs
        misses.append(np.linalg.norm(true - stored[pairs], axis=1).max())
    return max(misses) / motion.pixel


def limb(location=(0, 0, 0)):
    """A rod that one bone bends at its middle."""
    bpy.ops.object.armature_add(location=location)
    rig = bpy.context.object
    rod = props.ball("Rod", location)
    for vertex in rod.data.vertices:
        vertex.co.xy *= 0.3
    group = rod.vertex_groups.new(name="Bone")
    group.add([vertex.index for vertex in rod.data.vertices if vertex.co.z > 0], 1, "REPLACE")
    rod.modifiers.new("", "ARMATURE").object = rig
    rig.pose.bones[0].rotation_mode = "XYZ"
    key(rig.pose.bones[0], "rotation_euler", f1=(0, 0, 0), f7=(1.2, 0.5, 0))
    return rod


def remeshed(location):
    blob = props.ball("Blob", location, 0.6, props.material((0, 0, 1), glow=1))
    key(blob.modifiers.new("", "DECIMATE"), "ratio", f1=0.9, f7=0.4)
    return blob


def test_an_armature_and_a_shape_key_are_carried_and_have_materials(scene, tmp_path):
    limb()
    balloon = props.ball("Balloon", (1.2, 0, 0), 0.4)
    balloon.shape_key_add()
    swell = balloon.shape_key_add()
    for point in swell.data:
        point.co.z *= 2
    key(swell, "value", f1=0, f7=1)
    scene.frame_set(3)
    dataset, report = props.capture(tmp_path, animate=True, materials=True, views=5, test_views=1)
    assert (dataset.animation.has_carried, dataset.animation.has_loose) == (True, False)
    assert loose_layer(dataset) is None
    assert dataset.animation.frames == (1, 7)
    assert dataset.probe and dataset.depth_is_exact and not report.warnings and not dataset.warnings
    assert dataset.test[0].camera.time not in {frame.camera.time for frame in dataset.train}
    assert min(len(track.modes) for track in dataset.motion.tracks) == 1  # all that a shape key needs
    assert_renders_show_the_motion(dataset)


def test_the_vector_pass_agrees_with_the_motion(tmp_path):
    key(limb(), "location", f1=(0, 0, 0), f7=(1, 0, 1))
    dataset, _ = props.capture(tmp_path, animate=True, views=4, size=(64, 48), samples=8)
    motion, step = dataset.motion, dataset.animation.frame_time
    for frame in dataset.train:
        time, camera, depth = frame.camera.time, frame.camera, pixels.read(frame.depth)[..., 0]
        for path, then in ((frame.flow_forward, time + step), (frame.flow_backward, time - step)):
            flow = pixels.read(path)
            known = flow[..., 2] == 1
            assert known.any() == (0 <= round(then, 6) <= 1)
            if known.any():
                here = camera.pixel_centres()[known]
                _, corners, shares = nearest(motion, time, camera.unproject(here, depth[known]))
                there = (motion.at(then).vertices[corners] * shares[..., None]).sum(1) + motion.origin
                true = camera.project(there)[0] - here
                assert np.abs(true).mean() > 0.3
                assert np.percentile(np.abs(flow[known, :2] - true), 90) < 0.1


@pytest.mark.parametrize("turns_a_frame", [0.05, 1, 2])
def test_a_wheel_turns_truly_between_frames(scene, turns_a_frame):
    wheel = props.cube(scale=(1, 1, 0.2))
    wheel.driver_add("rotation_euler", 2).driver.expression = f"frame * {turns_a_frame * 2 * np.pi}"
    scene.frame_end = 4
    motion = analysed().tracking.motion
    assert len(motion.tracks[0].modes) == 0
    assert (len(motion.times) == 4) == (turns_a_frame < 1)
    assert worst_miss(motion, wheel, np.arange(1, 4, 0.13)) < 0.5


def test_unbaked_cloth_and_rigid_bodies_fall_as_in_a_render_of_every_frame(scene, tmp_path):
    bpy.ops.mesh.primitive_grid_add(x_subdivisions=6, y_subdivisions=6)
    cloth = bpy.context.object
    cloth.vertex_groups.new(name="Pins").add(range(7), 1, "REPLACE")
    cloth.modifiers.new("", "CLOTH").settings.vertex_group_mass = "Pins"
    brick = props.cube(location=(2, 0, 0), scale=(0.3,) * 3)
    bpy.ops.rigidbody.object_add()
    remeshed((-2, 0, 0))  # so that the scene is changed between renders
    scene.frame_end = 12
    scene.frame_set(5)
    dataset, _ = props.capture(tmp_path, animate=True, subject="SCENE", views=3, rig={"frames": [4, 12, 1]})
    assert_renders_show_the_motion(dataset)
    assert len(dataset.motion.tracks) == 2
    for part in range(2):
        start, end = (dataset.motion.at(time).vertices[dataset.motion.part_of == part, 2] for time in (0, 1))
        assert (start - end).max() > 0.5
    scene.frame_set(12)
    seconds = 11 / scene.render.fps
    assert brick.matrix_world.translation.z == pytest.approx(-9.81 * seconds**2 / 2, rel=0.05)


def test_instances_share_a_track_and_lie_apart_at_rest(scene, tmp_path):
    group = bpy.data.collections.new("Group")
    brick = props.cube(scale=(0.4, 0.3, 0.2))
    group.objects.link(brick)
    scene.collection.objects.unlink(brick)
    for number, scale in enumerate([(1, 1, 1), (-1, 1, 1), (2, 2, 2)]):
        bpy.ops.object.collection_instance_add(collection="Group", location=(0, 0, 0))
        copy = bpy.context.object
        copy.scale = scale
        key(copy, "location", f1=(0, 0, 0), f7=(number, 0, 0))
    key(copy, "hide_render", f1=True, f4=False)
    scene.frame_set(1)
    dataset, _ = props.capture(tmp_path, animate=True, views=4)
    motion = dataset.motion
    assert [track.copies for track in motion.tracks] == [3]
    assert [motion.at(time).shown.sum() for time in (0, 0.49, 0.5, 1)] == [24, 24, 36, 36]
    assert_renders_show_the_motion(dataset)
    parts = [motion.rest[motion.part_of == part] for part in range(3)]
    assert sorted(np.ptp(part[:, 0]) for part in parts) == pytest.approx([0.8, 0.8, 1.6])
    for one, other in ((0, 1), (0, 2), (1, 2)):
        gaps = np.maximum(parts[one].min(0) - parts[other].max(0), parts[other].min(0) - parts[one].max(0))
        assert gaps.max() > 2 * motion.pixel
    a, b, c = motion.rest[motion.triangles.T]
    outward = (a + b + c) / 3 - np.array([part.mean(0) for part in parts]).repeat(12, 0)
    assert ((np.cross(b - a, c - a) * outward).sum(1) > 0).all()
    assert ((motion.normals * outward[:, None]).sum(2) > 0).all()


def test_a_mesh_rests_unfolded_and_its_touching_islands_apart():
    bpy.ops.mesh.primitive_grid_add(x_subdivisions=4, y_subdivisions=4)
    sheets = bpy.context.object
    sheets.modifiers.new("", "ARRAY").relative_offset_displace = (0, 0, 0)
    sheets.modifiers[0].use_constant_offset, sheets.modifiers[0].constant_offset_displace = True, (0, 0, 1e-3)
    sheets.shape_key_add()
    fold = sheets.shape_key_add()
    for point in fold.data:
        point.co.x = abs(point.co.x)
    key(fold, "value", f1=1, f4=0, f7=1)
    motion = analysed().tracking.motion
    for sheet in np.split(motion.rest, 2):
        assert np.ptp(sheet, axis=0) == pytest.approx((2, 2, 0), abs=1e-4)
    assert np.linalg.norm(motion.rest[:25] - motion.rest[25:], axis=1).min() > 2 * motion.pixel


def test_what_is_remeshed_is_a_layer_over_what_is_carried(tmp_path):
    key(
        props.cube(scale=(0.6,) * 3, paint=props.material((1, 0, 0), glow=1)),
        "rotation_euler",
        f1=(0, 0, 0),
        f7=(0, 0, 2),
    )
    key(remeshed((0, 0, 0.7)), "location", f1=(0, 0, 0.7), f7=(0.5, 0, 0.7))
    dataset, _ = props.capture(tmp_path, animate=True, materials=True, views=3, samples=16)
    assert len(dataset.motion.triangles) == 12
    assert dataset.animation.loose_bounds.mean(0) == pytest.approx((0.25, 0, 0.7), abs=0.1)
    assert_renders_show_the_motion(dataset)
    assert_layers_add_up(dataset)
    for frame in loose_layer(dataset).train:
        assert np.linalg.norm(seen_points(frame) - (0.25, 0, 0.7), axis=1).max() < 0.9
        assert not pixels.read(frame.flow_forward).any()  # its vertices cannot be followed


def assert_layers_add_up(dataset):
    """What is carried glows red, and what is loose does not."""
    for frame in dataset.train:
        whole, carried, loose = map(pixels.read, (frame.linear_image, frame.carried_image, frame.loose_image))
        assert carried[..., 3].sum() > 20 and loose[..., 3].sum() > 5
        assert np.abs(loose + (1 - loose[..., 3:]) * carried - whole).mean() < 0.02
        assert carried[..., 0].sum() > 0.9 * carried[..., 3].sum() > 5 * carried[..., 2].sum()
        assert loose[..., 0].sum() < 0.3 * loose[..., 3].sum()


def test_fur_and_a_veil_are_told_from_the_body_that_they_belong_to(tmp_path):
    body = props.ball(paint=props.material((1, 0, 0), glow=1))
    body.data.materials.append(props.material((0, 0, 1), glow=1))
    body.data.materials.append(props.material((0, 0, 1), glow=1, Alpha=0.5))
    for face in body.data.polygons:
        face.material_index = 2 * (face.center.z > 0.6)
    body.modifiers.new("", "PARTICLE_SYSTEM")
    fur = body.particle_systems[0].settings
    fur.type, fur.count, fur.hair_length, fur.material, fur.radius_scale = "HAIR", 100, 0.5, 2, 0.1
    key(body, "location", f1=(0, 0, 0), f7=(3, 0, 0))
    dataset, _ = props.capture(tmp_path, animate=True, views=2, samples=16)
    assert dataset.motion.at(0).vertices[:, 2].max() + dataset.motion.origin[2] < 0.75
    assert not dataset.depth_is_exact
    assert_renders_show_the_motion(dataset)
    assert_layers_add_up(dataset)
    assert pixels.read(dataset.train[0].flow_forward)[..., 2].any()


def test_a_material_is_loose_only_if_its_keys_change_it():
    for place, last in enumerate((0.5, 1.0)):
        paint = props.material()
        key(paint.node_tree.nodes["Principled BSDF"].inputs["Roughness"], "default_value", f1=0.5, f7=last)
        props.cube(location=(3 * place, 0, 0), paint=paint)
    tracking = analysed().tracking
    assert tracking.motion.box[:, 0] == pytest.approx((-1, 1))
    assert tracking.animation.loose_bounds[:, 0] == pytest.approx((2, 4))


def test_alpha_that_cuts_shapes_out_is_carried_and_marked():
    grille = props.material()
    checks = grille.node_tree.nodes.new("ShaderNodeTexChecker")
    grille.node_tree.links.new(checks.outputs["Fac"], grille.node_tree.nodes["Principled BSDF"].inputs["Alpha"])
    props.ball(paint=grille)
    props.cube(location=(3, 0, 0))
    tracking = analysed().tracking
    assert not tracking.animation.has_loose
    assert np.count_nonzero(~tracking.motion.cut_out) == 12 < len(tracking.motion.triangles)


def test_a_heavy_mesh_is_made_lighter_and_past_the_limit_left_loose(monkeypatch):
    ball = props.ball()
    ball.modifiers.new("", "SUBSURF").render_levels = 2
    key(ball, "location", f1=(0, 0, 0), f2=(1, 0, 0))
    bpy.context.scene.frame_end = 2
    monkeypatch.setattr("blender_addon.capture.animation.tracking._HEAVY_TRIANGLES", 1000)
    motion = analysed(size=8).tracking.motion
    assert 500 < len(motion.triangles) < 3000  # of 8,832
    a, b, c = motion.rest[motion.triangles.T]
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(4 * np.pi, rel=0.05)
    monkeypatch.setattr("blender_addon.capture.animation.tracking.MOST_TRIANGLES", 500)
    analysis = analysed(size=8)
    assert analysis.tracking.motion is None and analysis.tracking.animation.has_loose
    assert "too much geometry" in analysis.warnings[-1]


@pytest.mark.parametrize("projection", ["PERSPECTIVE", "ORTHOGRAPHIC"])
def test_cameras_follow_a_long_walk_and_see_each_stretch_from_all_round(scene, projection):
    rod = limb()
    for item in (rod, rod.modifiers[0].object):
        key(item, "location", f1=(0, 0, 0), f48=(200, 0, 0))
        key(item, "scale", f1=(1, 1, 1), f40=(1, 1, 1), f48=(3, 3, 3))
    scene.frame_end = 48
    analysis = analysed(views=96, test_views=6, rig={"projection": projection})
    motion, training = analysis.tracking.motion, analysis.plan.shots_of("train")
    assert np.ptp(analysis.box[:, 0]) > 200
    spans = []
    for shot in analysis.plan.shots:
        places = shot.camera.project(motion.at(shot.camera.time).vertices + motion.origin)[0]
        assert places.min() > 1 and places.max() < 199
        spans.append(np.ptp(places, axis=0).max())
    assert np.median(spans) > 130
    held_out = {shot.frame for shot in analysis.plan.shots_of("test")}
    assert len(held_out) == 6
    assert {shot.frame for shot in training} == set(range(1, 49)) - held_out
    sides = np.array([shot.camera.pose[:3, 2] for shot in sorted(training, key=lambda shot: shot.frame)])
    for start in range(len(sides) - 8):  # no side is far from all of eight views in a row
        assert (sides @ sides[start : start + 8].T).max(1).min() > np.cos(np.radians(85))


def test_shards_and_a_second_run_agree_on_an_animation(scene, tmp_path):
    def run(folder, shard=(1, 1), reach=1, playhead=1):
        bpy.ops.wm.open_mainfile(filepath=str(tmp_path / "scene.blend"))
        key(bpy.data.objects["Rod"], "location", f1=(0, 0, 0), f2=(reach, 0, 0), f3=(0, 0, 0))
        bpy.context.scene.frame_set(playhead)
        return props.capture(tmp_path / folder, shard, animate=True, materials=True, views=2, size=16)[1]

    limb()
    remeshed((1, 0, 0))
    bpy.ops.wm.save_as_mainfile(filepath=str(tmp_path / "scene.blend"))
    run("whole"), run("shards", (1, 2)), run("shards", (2, 2))
    for path in (tmp_path / "whole").rglob("*.*"):
        if ".receipts" not in path.parts:
            assert path.read_bytes() == (tmp_path / "shards" / path.relative_to(tmp_path / "whole")).read_bytes(), path
    assert run("whole", playhead=2).rendered == 0
    assert run("whole", reach=2).outdated == 2


def test_an_object_that_appears_later_is_of_the_subject(scene):
    props.cube("Floor", (0, 0, -1.1), (20, 20, 0.1))
    key(props.cube("Early"), "hide_render", f1=False, f4=True)
    key(props.ball("Late", (2, 0, 0)), "hide_render", f1=True, f5=False)
    scene.frame_set(1)
    options, layer = CaptureOptions(animate=True), bpy.context.view_layer
    survey = survey_scene(layer.depsgraph, None, options)
    for selection in (("Early",), ("Late",), ("Early", "Late"), ()):
        assert settle_animation(scene, layer, survey, options, selection).objects == (selection or None)
    analysis = analysed()
    assert analysis.objects == ["Early", "Late"]
    assert analysis.box[:, 0] == pytest.approx((-1, 3))


def test_a_subject_may_be_absent_at_the_current_frame(scene):
    key(props.ball("Late"), "hide_render", f1=True, f5=False)
    scene.frame_set(1)
    motion = analysed().tracking.motion
    assert [motion.at(time).shown.any() for time in (0, 1)] == [False, True]


def test_a_rigged_character_far_from_the_origin_in_a_late_shot(scene, tmp_path):
    """Its action is in an NLA strip, one limb is mirrored, a bone holds a prop, and it stands on a floor."""
    place = (3000, -2000, 0)
    rod = limb(place)
    rig = rod.modifiers[0].object
    smooth = rod.modifiers.new("", "SUBSURF")
    smooth.levels, smooth.render_levels = 0, 1
    twin = rod.copy()
    scene.collection.objects.link(twin)
    twin.scale.x, twin.location.x = -1, place[0] + 0.8
    prop = props.cube("Prop", scale=(0.2, -0.2, 0.2))
    prop.parent, prop.parent_type, prop.parent_bone = rig, "BONE", "Bone"
    rig.animation_data.nla_tracks.new().strips.new("Bend", 1001, rig.animation_data.action)
    rig.animation_data.action = None
    props.cube("Floor", (*place[:2], -1.1), (20, 20, 0.1))
    scene.frame_start, scene.frame_end, scene.frame_step = 1001, 1008, 2
    scene.render.fps, scene.render.fps_base = 30, 1.001
    dataset, report = props.capture(tmp_path, animate=True, materials=True, views=4)
    assert report.objects == ["Prop", "Rod", "Rod.001"]
    assert (dataset.animation.frames, dataset.animation.has_loose) == ((1001, 1007), False)
    assert dataset.animation.fps == pytest.approx(29.97, abs=1e-3)
    assert np.abs(dataset.motion.at(1).vertices - dataset.motion.at(0).vertices).max() > 0.5
    assert_renders_show_the_motion(dataset)


def test_one_frame_is_an_animation_too(tmp_path):
    limb()
    dataset, _ = props.capture(tmp_path, animate=True, views=2, test_views=1, rig={"frames": [3, 3, 1]})
    assert dataset.animation.frames == (3, 3)
    assert_renders_show_the_motion(dataset)


def test_frames_are_those_of_the_keys_whatever_the_time_stretching(scene):
    key(props.cube(), "location", f1=(0, 0, 0), f7=(5, 0, 0))
    scene.frame_start, scene.frame_end, scene.render.frame_map_new = 3, 21, 300
    assert usual_frames(scene, None) == (1, 7)
    tracking = analysed().tracking
    assert tracking.animation.frames == (1, 7)
    assert tracking.motion.box[:, 0] == pytest.approx((-1, 6))


def drop_of(motion):
    return (motion.at(0).vertices - motion.at(1).vertices)[:, 2].max()


def sheet(kind):
    """It falls freely."""
    bpy.ops.mesh.primitive_grid_add(x_subdivisions=2, y_subdivisions=2)
    made = bpy.context.object
    made.modifiers.new("Smooth", "SUBSURF").render_levels = 1
    made.modifiers.new("Physics", kind)
    if made.soft_body:
        made.soft_body.use_goal = False
    return made


@pytest.mark.parametrize("kind", ["CLOTH", "SOFT_BODY"])
@pytest.mark.parametrize("viewport", ["coarser", "switched off", "hidden"])
def test_a_simulation_runs_whatever_the_viewport_shows_of_it(tmp_path, kind, viewport):
    falling = sheet(kind)
    falling.modifiers["Smooth"].levels = int(viewport != "coarser")
    falling.modifiers["Physics"].show_viewport = viewport != "switched off"
    falling.hide_viewport = viewport == "hidden"
    dataset, _ = props.capture(tmp_path, animate=True, subject="SCENE", views=2)
    heights = dataset.motion.at(1).vertices[:, 2] + dataset.motion.origin[2]
    assert -0.5 < heights.min() <= heights.max() < -0.1
    assert_renders_show_the_motion(dataset)


@pytest.mark.parametrize("is_overridden", [False, True])
def test_a_linked_characters_cloth_falls(scene, tmp_path, is_overridden):
    own = sheet("CLOTH")
    bpy.data.libraries.write(str(tmp_path / "library.blend"), {own})
    bpy.data.objects.remove(own)
    with bpy.data.libraries.load(str(tmp_path / "library.blend"), link=True) as (offered, wanted):
        wanted.objects = offered.objects
    (linked,) = wanted.objects
    scene.collection.objects.link(linked)
    if is_overridden:
        assert linked.override_create(remap_local_usages=True) in set(scene.objects)
    remeshed((2, 0, 0))  # so that the scene is changed between renders
    dataset, _ = props.capture(tmp_path / "dataset", animate=True, subject="SCENE", views=4)
    falls = [dataset.motion.at(frame / 6).vertices[0, 2] for frame in range(7)]
    assert 0.1 < drop_of(dataset.motion) < 0.5 and (np.diff(falls, 2) < 0).all()
    assert_renders_show_the_motion(dataset)
    assert not list(tmp_path.glob("blendcache*"))


@pytest.mark.parametrize("kind", ["Alembic", "PC2"])
def test_a_cache_file_is_followed(scene, tmp_path, kind):
    item, path = props.cube(), tmp_path / f"cache.{'abc' if kind == 'Alembic' else 'pc2'}"
    if kind == "Alembic":
        key(item.modifiers.new("", "DISPLACE"), "strength", f1=0, f7=1)
        bpy.ops.wm.alembic_export(filepath=str(path), start=1, end=7, as_background_job=False)
        bpy.data.objects.remove(item)
        bpy.ops.wm.alembic_import(filepath=str(path), as_background_job=False)
        (item,) = (each for each in scene.objects if each.type == "MESH")
    else:
        points = np.linspace(1, 2, 8)[:, None, None] * [vertex.co[:] for vertex in item.data.vertices]
        path.write_bytes(struct.pack("<12s2i2fi", b"POINTCACHE2", 1, 8, 0, 1, 8) + points.astype("<f4").tobytes())
        cache = item.modifiers.new("", "MESH_CACHE")
        cache.cache_format, cache.filepath = "PC2", str(path)
    motion = analysed().tracking.motion
    assert drop_of(motion) > 0.2
    step = 1 if kind == "Alembic" else 0.75  # Blender 5 jumps from one of this file's frames to the next
    assert worst_miss(motion, item, np.arange(1, 7.1, step)) < 0.5


def test_no_more_modes_are_kept_than_the_slack_needs():
    """Three large movements, and a jitter that is under the slack at each key, though not summed over all."""
    random = np.random.default_rng(0)
    weights = np.float32(random.uniform(-1, 1, (400, 60)) * np.r_[np.ones(3), np.full(57, 1e-3)])
    modes = np.float32(random.uniform(-1, 1, (60, 1500, 3)))
    for slack, ranks in ((0.03, [3]), (0.012, range(4, 60)), (1e-5, [60])):
        fewer = trimmed(weights, modes, slack)
        assert len(fewer[1]) in ranks
        assert np.linalg.norm(np.tensordot(*fewer, 1) - np.tensordot(weights, modes, 1), axis=2).max() <= slack


def test_a_long_history_of_few_movements_has_few_modes():
    """They range from large to barely over what is recorded, as those of a skeleton's many bones do."""
    random = np.random.default_rng(0)
    movements = random.normal(size=(60, 100, 3)) * np.geomspace(1, 1e-4, 60)[:, None, None]
    shapes = np.float32(np.tensordot(np.sin(np.outer(np.arange(400), random.uniform(0, 0.3, 60))), movements, 1))
    history = History(shapes[0], np.int32([[0, 1, 2]]))
    for frame, shape in enumerate(shapes):
        history.add(frame, shape, ["only"], np.eye(4)[None, :3])
    modes = history.modes.reshape(-1, 300)
    assert len(modes) < 100  # the 60, and some for the rounding in the smallest of them
    np.testing.assert_allclose(modes @ modes.T, np.eye(len(modes)), atol=1e-5)
    recorded = history.points + np.tensordot(history.at(range(400)).weights, history.modes, 1)
    assert np.abs(recorded - shapes).max() < 1e-3


def test_a_subject_may_grow_from_nothing_at_the_current_frame(scene, tmp_path):
    key(props.cube(), "scale", f1=(0, 0, 0), f3=(1, 1, 1))
    scene.frame_set(1)
    dataset, _ = props.capture(tmp_path, animate=True, views=2)
    sides = [np.ptp(dataset.motion.at(time).vertices) for time in (0, 1)]
    assert sides == pytest.approx([0, 2], abs=1e-5)
