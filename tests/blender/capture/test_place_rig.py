"""The cameras of a place: where they stand, what they cover, and what a capture keeps after an edit."""

import json
from dataclasses import replace

import bpy
import numpy as np
import pytest
from mathutils import Matrix

from blender_addon.capture import pixels, worker
from blender_addon.capture.analysis import analyse_scene
from blender_addon.capture.choice.forms import holds
from blender_addon.capture.job import CaptureJob
from blender_addon.capture.options import CaptureOptions
from blender_addon.capture.rigs.place.columns import lay_out
from blender_addon.workflows.assets.meshes import built_region
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import survives
from nerfkiln.datasets.readers import read_with_codec
from tests.blender.capture import places, props, sets

SIZE = 100  # so the default detail is 10 cm


def plan(scene, **options):
    settings = CaptureOptions.from_json({"engine": "CYCLES", "size": SIZE, "test_views": 12, **options})
    return analyse_scene(scene, scene.view_layers[0], settings)


def eyes(analysis, split="train"):
    return np.array([shot.camera.position for shot in analysis.plan.shots_of(split)])


def grid(low, high, count=12):
    """Points on a rectangle whose corners agree along one axis."""
    axes = [np.unique(np.linspace(*ends, count)) for ends in zip(low, high, strict=True)]
    return np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)


def densities(analysis, points, normal):
    """(views, points) pixels for each unit of area, measured without the planner's cells."""
    rows = []
    for shot in analysis.plan.shots_of("train"):
        camera = shot.camera
        facing = ((camera.position - points) @ normal).clip(0)
        seen = analysis.visibility.sees(camera, points)
        rows.append(seen * camera.fx**2 * facing / np.abs(camera.project(points)[1]).clip(1e-9) ** 3)
    return np.array(rows)


FRONT = grid((-3.8, 3, 0.3), (2.8, 3, 4)), (0, -1, 0)
ROOF = grid((-3.8, 3.2, 5), (2.8, 7.8, 5)), (0, 0, 1)


def test_a_street_is_covered_at_its_detail_from_the_street_and_from_above(scene):
    places.street()
    analysis = plan(scene, views=1)
    assert analysis.options.rig.kind == "PLACE" and analysis.place.detail == pytest.approx(0.1)
    assert analysis.place.record.coverage > 0.85
    everyone = np.concatenate([eyes(analysis), eyes(analysis, "test")])
    assert not any(holds(np.array(house), everyone, 0.3).any() for house in places.HOUSES)
    on_foot = np.isclose(eyes(analysis)[:, 2], 1.6, atol=0.01)
    assert 0.3 < on_foot.mean() < 0.9 and everyone[:, 2].min() > 1
    front, roof = densities(analysis, *FRONT), densities(analysis, *ROOF)
    assert np.percentile(front.sum(0), 10) > 0.8 / 0.1**2
    assert (front > 0).sum(0).min() >= 2 and (roof > 0).sum(0).min() >= 2
    assert np.median(roof.sum(0)) < np.median(front.sum(0))

    held_out = eyes(analysis, "test")
    assert len(held_out) == 12 and np.abs(held_out[:, 2] - 1.6).max() < 0.3
    assert np.linalg.norm(held_out[:, None] - eyes(analysis), axis=2).min() > 0.05


def test_a_finer_detail_adds_views_whatever_the_units_and_wherever_the_place_lies(scene):
    places.street()
    usual = plan(scene, detail=0.1)
    bpy.ops.wm.read_homefile(use_empty=True)
    places.street()
    scene, away = bpy.context.scene, np.array([4e5, -2e5, 1e3])
    scene.unit_settings.scale_length = 0.01
    for item in scene.objects:
        item.matrix_world = Matrix.Translation(away) @ Matrix.Scale(100, 4)
    fine = plan(scene, detail=5)
    assert 1.5 < len(eyes(fine)) / len(eyes(usual)) < 4.5
    assert np.median(densities(fine, 100 * FRONT[0] + away, FRONT[1]).sum(0)) > 1 / 5**2


def test_every_room_of_every_storey_is_visited_but_no_dark_attic(scene):
    places.house()
    sets.box("Roof", (-4.1, -2.1, 6), (4.1, 2.1, 8.5))
    analysis = plan(scene, materials=True)
    for storey, side in np.ndindex(2, 2):
        left, floor = 4 * side - 4, storey * places.STOREY
        room = np.array([(left + 0.1, -1.9, floor), (left + 3.9, 1.9, floor + 2.8)])
        shots = [shot for shot in analysis.plan.shots_of("train") if holds(room, shot.camera.position)]
        assert len(shots) >= 4 and {shot.effort for shot in shots} == {0.5}
        for z, normal in [(floor, (0, 0, 1)), (floor + 2.8, (0, 0, -1))]:
            assert (
                densities(analysis, grid((*room[0, :2] + 0.1, z), (*room[1, :2] - 0.1, z)), normal).sum(0) > 0
            ).mean() > 0.97
    assert not holds(np.array([(-4.1, -2.1, 6), (4.1, 2.1, 8.5)]), eyes(analysis)).any()
    assert densities(analysis, grid((-3.5, -2.1, 0.5), (3.5, -2.1, 5.5)), (0, -1, 0)).any(0).all()


def test_a_room_behind_glass_is_visited_and_one_without_any_light_is_not(scene):
    places.house(is_lit=False)
    sets.box("Window", (-3.9, -1.5, 0.8), (-3.88, 1.5, 2.4), props.material(**{"Transmission Weight": 1}))
    analysis = plan(scene, materials=True)
    indoors = eyes(analysis)[holds(np.array([(-4, -2, 0), (4, 2, 6)]), eyes(analysis))]
    assert (indoors[:, 0] < 0).any() and (indoors[:, 0] > 0).any() and (indoors[:, 2] < places.STOREY).all()
    assert analysis.options.materials and analysis.optics is None


def test_viewers_keep_over_the_land(scene):
    places.land(32)
    props.sun()
    analysis = plan(scene)
    x, y, z = eyes(analysis)[(np.abs(eyes(analysis)[:, :2]) < 16).all(1)].T
    heights = z - places.height_of_land(x, y, 32)
    assert heights.min() > 1.4 and (heights < 1.8).sum() >= 5 and analysis.place.record.coverage > 0.85


def test_a_vast_landscape_is_fine_near_a_hut_and_keeps_a_detail_that_is_asked_for(scene):
    places.land(3000)
    sets.box("Hut", (0, 0, 0), (5, 5, 3))
    assert plan(scene, rig="PLACE").place.detail == pytest.approx(0.1)
    bpy.ops.wm.read_homefile(use_empty=True)
    places.land(600)
    assert plan(bpy.context.scene, rig="PLACE", detail=3).place.detail == pytest.approx(3)


def test_the_artists_camera_path_is_followed_even_over_the_roofs(scene):
    places.street()
    scene.camera = props.camera((-10, 5, 7), (0, 5, 5))
    for frame, x in [(1, -10), (20, 10)]:
        scene.camera.location.x = x
        scene.camera.keyframe_insert("location", frame=frame)
    scene.frame_end = 20
    scene.frame_set(7)
    analysis = plan(scene)
    on_path = np.sort(eyes(analysis)[np.abs(eyes(analysis)[:, 1:] - (5, 7)).max(1) < 1e-4, 0])
    assert on_path[0] < -9 and on_path[-1] > 7 and np.diff(on_path).max() < 5.5
    assert np.median(densities(analysis, *ROOF).sum(0)) > 0.8 / 0.15**2
    assert scene.frame_current == 7


def test_the_work_follows_what_is_built_and_not_the_ground():
    def count(houses, ground):
        wall, floor = (
            np.array([(0, 0, 0), (9, 0, 0), (0, 0, 6)]),
            ground * np.array([(-1, -1, 0), (3, -1, 0), (-1, 3, 0)]),
        )
        corners = [floor, *(wall + 12 * np.array([x, y, 0]) for x, y in np.ndindex(houses, houses))]
        return len(lay_out(np.array(corners, float), np.empty((0, 3)), np.random.default_rng(0)).sides)

    assert count(8, 20_000) < 1.5 * count(8, 200)
    assert 2.5 < count(16, 200) / count(8, 200) < 4
    assert count(40, 2000) <= 6000


def test_the_box_of_an_awning_holds_its_shadow_and_the_mesh_is_cropped_to_what_is_built(scene, tmp_path):
    places.street(400)
    scene.objects["Sun"].rotation_euler.x = np.pi / 4
    sets.box("Awning", (0, -1, 4), (1, 0, 4.2))
    analysis = plan(scene, views=1, test_views=0)
    box = min((piece.box for piece in analysis.place.record.pieces), key=lambda box: np.ptp(box[:, 0]))
    assert holds(box, np.array([(0, -1, 4.2), (0, 3, 0), (1, 4.19, 0)])).all() and np.ptp(box[:, 0]) < 4

    header = {"place": analysis.place.header(), "subject_bounds": analysis.box.tolist()}
    (tmp_path / "transforms_train.json").write_text(json.dumps({"nerfkiln": header}))
    kept = survives(np.array([(-12, -8, 5), (12, 8, 0), (20, 0, 0), (30, 0, 0)]), [built_region(tmp_path)])
    assert kept.tolist() == [True, True, True, False] and built_region(tmp_path / "none") is None


def test_a_place_without_a_surface_is_refused(scene):
    sets.fog()
    with pytest.raises(KilnError, match="needs surfaces"):
        plan(scene, rig="PLACE")


def test_a_capture_after_an_edit_keeps_the_cameras_and_renders_only_the_views_that_show_it(scene, tmp_path):
    options = {**props.QUICK, "size": 24, "detail": 1.2, "test_views": 2, "materials": True, "depth": False}
    job = CaptureJob(str(tmp_path / "first"), CaptureOptions.from_json(options))
    shed = np.array([(9, -1.5, 0), (11, 1, 2.4)])

    def capture(name, edit=lambda: None, earlier=tmp_path / "first"):
        bpy.ops.wm.read_homefile(use_empty=True)
        places.street()
        sets.sheet("Gauze", (-12, -2, 0), (-12, 2, 3), props.material(Alpha=0.6))
        edit()
        report = worker.capture(replace(job, folder=str(tmp_path / name), earlier=str(earlier)))
        return report, {frame.image.name: frame for frame in read_with_codec(tmp_path / name, pixels).train}

    first, before = capture("first", earlier="")
    header = props.header(tmp_path / "first")
    assert header["place"]["version"] == 1 and header["depth_is_exact"] and header["probe"] and first.edited is None

    before["r_0000.png"].linear_image.unlink()
    before["r_0001.png"].depth.write_bytes(b"damaged")
    second, after = capture("second", lambda: sets.box("Shed", *shed))
    (edited,) = np.reshape(second.edited, (-1, 2, 3))
    assert holds(edited, shed).all() and np.ptp(edited, axis=0).max() < 5
    assert second.reused > 0 and second.rendered > 0
    shows_the_shed = []
    for name, frame in after.items():
        assert not holds(shed, frame.camera.position)
        depth = pixels.read_depth(frame)
        points = frame.camera.unproject(frame.camera.pixel_centres(), depth)[depth > 0]
        shows_the_shed.append(holds(shed, points[points[:, 2] > 0.1], 0.01).any())
        if name in before:
            assert np.array_equal(frame.camera.pose, before[name].camera.pose)
            if frame.depth.samefile(before[name].depth):
                assert not holds(edited, points).any()
    assert sum(shows_the_shed) >= 2

    job = replace(job, dry_run=True)
    bpy.ops.wm.read_homefile(use_empty=True)
    places.street()
    bpy.data.lights[0].energy /= 2
    assert worker.capture(replace(job, folder=str(tmp_path / "third"), earlier=str(tmp_path / "first"))).edited is None
