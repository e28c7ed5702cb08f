import math

import bpy
import numpy as np
import pytest

from blender_addon.capture import pixels
from blender_addon.capture.analysis import analyse_scene
from blender_addon.capture.options import CaptureOptions
from nerfkiln.core.errors import KilnError
from tests.blender.capture import props


def look(**options):
    return analyse_scene(
        bpy.context.scene, bpy.context.view_layer, CaptureOptions.from_json({**props.QUICK, **options})
    )


def cameras_of(found, split="train"):
    return [shot.camera for shot in found.plan.shots if shot.split == split]


def positions_of(found, split="train"):
    return np.array([camera.position for camera in cameras_of(found, split)])


def elevations(positions):
    return np.degrees(np.arcsin(positions[:, 2] / np.linalg.norm(positions, axis=1)))


@pytest.mark.parametrize("kind", ["SPHERE", "HEMISPHERE", "RINGS", "GRID"])
@pytest.mark.parametrize("projection", ["PERSPECTIVE", "ORTHOGRAPHIC"])
@pytest.mark.parametrize("size", [(300, 100), (100, 300)])
def test_the_subject_fills_the_frame_and_is_never_cut_off(scene, kind, projection, size):
    props.cube(location=(40, -25, 3), scale=(7, 2, 1))
    rig = {"kind": kind, "projection": projection, "field_of_view": [25, 60]}
    found = look(rig=rig, views=40, test_views=9, val_views=3, size=size)
    assert [len(cameras_of(found, split)) for split in ("train", "val", "test")] == [40, 3, 9]
    reach = [np.abs(shot.camera.project(found.subject.hull)[0] / size * 2 - 1).max() for shot in found.plan.shots]
    assert 0.85 < max(reach) < 1
    gaps = np.linalg.norm(positions_of(found)[:, None] - positions_of(found, "test"), axis=-1)
    assert gaps.min() > 1e-3


def test_ranges_are_kept_and_the_seed_decides(scene):
    props.ball()
    rig = {"elevation": [10, 50], "distance": [1, 2], "field_of_view": [30, 30]}
    first, again, other = (look(rig=rig, views=50, seed=seed) for seed in (1, 1, 2))
    places = positions_of(first)
    assert (elevations(places).min(), elevations(places).max()) == pytest.approx((10, 50), abs=1)
    assert np.linalg.norm(places, axis=1).max() / np.linalg.norm(places, axis=1).min() == pytest.approx(2, abs=0.15)
    assert cameras_of(first)[0].fx == pytest.approx(16 / math.tan(math.radians(15)))
    assert np.array_equal(places, positions_of(again))
    assert not np.allclose(places, positions_of(other))


def test_the_test_split_can_have_its_own_rig(scene):
    props.ball()
    found = look(
        rig={"kind": "RINGS", "rings": 3, "elevation": [0, 60]},
        views=20,
        test_rig={"kind": "ANGLES", "angles": [[0, 0], [90, 45]]},
    )
    assert set(elevations(positions_of(found)).round(3)) == {0, 30, 60}
    sides = positions_of(found, "test")
    expected = np.array([(0, -1, 0), (0.7071, 0, 0.7071)])
    assert sides / np.linalg.norm(sides, axis=1, keepdims=True) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(("kind", "count", "distance"), [("MESH_VERTICES", 8, 75**0.5), ("MESH_FACES", 6, 5)])
def test_a_mesh_carries_cameras_and_is_not_rendered(scene, tmp_path, kind, count, distance):
    props.ball()
    props.cube("Cage", scale=(5, 5, 5)).hide_viewport = True
    dataset, _ = props.capture(tmp_path, rig={"kind": kind, "mesh": "Cage"}, test_views=6)
    assert (len(dataset.train), len(dataset.test)) == (count - 1, 1)
    assert [np.linalg.norm(frame.camera.position) for frame in dataset.train] == pytest.approx([distance] * (count - 1))
    assert 0.05 < props.alpha_of(dataset.train[0]).mean() < 0.5


def test_a_transforms_file_gives_its_cameras_again(scene, tmp_path):
    props.cube()
    first, _ = props.capture(tmp_path / "first", rig={"field_of_view": [30, 70]}, size=(40, 24))
    file = tmp_path / "first" / "transforms_train.json"
    second, _ = props.capture(tmp_path / "second", rig={"kind": "FILE", "file": str(file)})
    for old, new in zip(first.train, second.train, strict=True):
        assert new.camera.pose == pytest.approx(old.camera.pose)
        assert props.alpha_of(new) == pytest.approx(props.alpha_of(old))


def test_an_animated_camera_follows_keys_constraints_and_markers(scene, tmp_path):
    target = props.ball(location=(0, 0, 1))
    props.set_size(36, 24)
    dolly, still = props.camera((0, -9, 0), name="Dolly"), props.camera((7, 0, 1), (0, 0, 1), name="Still")
    dolly.constraints.new("TRACK_TO").target = target
    for frame, x, lens in [(1, -4, 30), (3, 4, 60)]:
        dolly.location.x, dolly.data.lens = x, lens
        dolly.keyframe_insert("location", frame=frame)
        dolly.data.keyframe_insert("lens", frame=frame)
    scene.timeline_markers.new("a", frame=1).camera = dolly
    scene.timeline_markers.new("b", frame=4).camera = still
    scene.frame_end = 4
    dataset, _ = props.capture(tmp_path, rig="ANIMATION")
    assert [frame.camera.position[0] for frame in dataset.train] == pytest.approx([-4, 0, 4, 7], abs=1e-5)
    assert [frame.camera.fx for frame in dataset.train] == pytest.approx([30, 45, 60, 50])
    for frame in dataset.train:
        assert frame.camera.time is None
        assert props.centroid(props.alpha_of(frame), (18, 12), 12) == pytest.approx((18, 12), abs=0.3)


def test_an_animated_scene_has_a_time_for_each_view(scene, tmp_path):
    runner = props.ball(radius=0.3)
    for frame in range(1, 6):
        runner.location.x = frame - 1
        runner.keyframe_insert("location", frame=frame)
    scene.frame_end = 5
    dataset, _ = props.capture(tmp_path, animate=True, views=5, size=96, samples=8, masks=True, engine="WORKBENCH")
    assert sorted(frame.camera.time for frame in dataset.train) == [0, 0.25, 0.5, 0.75, 1]
    assert dataset.bounds[:, 0] == pytest.approx((-0.3, 4.3), abs=1e-5)
    for frame in dataset.train:
        expected = frame.camera.project(np.array([4 * frame.camera.time, 0, 0]))[0]
        mask = pixels.read(tmp_path / "objects" / "train" / frame.image.name)[..., 0] > 0
        assert props.centroid(props.alpha_of(frame), expected, 15) == pytest.approx(expected, abs=0.5)
        assert props.centroid(mask, expected, 15) == pytest.approx(expected, abs=0.7)


def test_cameras_in_a_room_stand_clear_of_walls_and_furniture(scene):
    props.cube("Room", scale=(4, 3, 1.4))
    props.cube("Wardrobe", (2.5, 0, 0), (1.2, 2, 1.3))
    found = look(rig="ROOM", views=40)
    places = positions_of(found)
    assert len(places) == 40
    assert (np.abs(places) < (3.8, 2.8, 1.2)).all()
    assert (np.abs(places - (2.5, 0, 0)) > (1.2, 2, 1.3)).any(1).all()
    assert found.visibility.unseen_share(cameras_of(found)) < 0.3


def test_a_room_rig_needs_a_room(scene):
    props.ball(location=(9, 9, 9))
    props.ball()
    with pytest.raises(KilnError, match="No free space"):
        look(rig="ROOM")


def test_buried_cameras_are_moved_if_ours_and_dropped_if_the_artists(scene):
    props.cube(scale=(4, 1, 1))
    props.camera((3, 0, 0), name="Inside")
    props.camera((0, -9, 0), name="Outside")
    dropped = look(rig="SCENE_CAMERAS")
    assert positions_of(dropped) == pytest.approx(np.array([(0, -9, 0)]))
    assert any("dropped" in warning for warning in dropped.warnings)
    moved = look(rig={"distance": 0.12}, views=30)
    assert len(cameras_of(moved)) == 30
    assert (np.abs(positions_of(moved)) > (4, 1, 1)).any(1).all()
    assert any("moved" in warning for warning in moved.warnings)


@pytest.mark.parametrize(("kind", "share"), [("SPHERE", 0), ("HEMISPHERE", 1 / 6)])
def test_the_unseen_share_of_the_surface_is_measured(scene, kind, share):
    props.cube()
    found = look(rig=kind, views=30)
    assert found.visibility.unseen_share(cameras_of(found)) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rig": "SCENE_CAMERAS"}, "no camera"),
        ({"rig": "ANIMATION"}, "no active camera"),
        ({"rig": "MESH_FACES"}, "no mesh"),
        ({"rig": "FILE"}, "no file"),
        ({"rig": "ANGLES"}, "list of angles is empty"),
        ({"rig": {"projection": "EQUIRECTANGULAR"}, "engine": "WORKBENCH"}, "Only Cycles"),
        ({"objects": ["Teapot"]}, "Teapot"),
    ],
)
def test_a_rig_that_cannot_work_says_why(scene, options, message):
    props.cube()
    with pytest.raises(KilnError, match=message):
        look(**options)
