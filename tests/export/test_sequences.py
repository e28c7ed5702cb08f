"""Animations as meshes, splats and files, on a cube that tumbles over a plate, far from the origin."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import trimesh

from nerfkiln.core import quaternions
from nerfkiln.core.geometry import Region, survives
from nerfkiln.core.options import TrainOptions
from nerfkiln.core.outputs import FileSet, output_folder, remove_idle_locks
from nerfkiln.core.placement import shift
from nerfkiln.datasets.animation import Animation
from nerfkiln.export.seam import closes
from nerfkiln.export.sequences import carried
from nerfkiln.meshing import triangles
from nerfkiln.meshing.carried import CarriedMesher, Moment
from nerfkiln.meshing.mesh import MeshOptions
from nerfkiln.meshing.subdivide import subdivided
from nerfkiln.splats.files import read_splats
from nerfkiln.training.choice import start_training
from tests.carrying.rigs import HALF, KEYS, ORIGIN, cube_at, motion, untrained_model
from tests.cli.test_exports import run  # noqa: F401
from tests.runs import on_cpu
from tests.splats.clouds import random_cloud


@pytest.fixture(scope="module")
def model():
    return untrained_model(runtime=on_cpu())


@pytest.fixture
def saved(model, tmp_path):
    model.save(tmp_path / "model.nerf")
    return tmp_path / "model.nerf"


def off_the_cube(points, time):
    """How far those of (n, 3) points that are clear of the plate lie from the cube's surface."""
    points = points - ORIGIN
    local = (points[points[:, 2] > 0.15] - cube_at(time)[:, 3]) @ cube_at(time)[:, :3]
    assert len(local)
    return np.abs(np.abs(local).max(1) - HALF)


def with_cube(**changes):
    cube, plate = motion().tracks
    return replace(motion(), tracks=(replace(cube, **changes), plate))


def test_subdivision_keeps_the_surface_closed_and_evens_out_its_edges():
    box = trimesh.creation.box((4, 1, 0.5))
    fine = trimesh.Trimesh(*subdivided(box.vertices, box.faces, 3000), process=False)
    assert 2800 < len(fine.faces) <= 3000
    assert (fine.is_watertight, fine.volume) == (True, pytest.approx(2))
    assert fine.edges_unique_length.max() < 0.25


@pytest.mark.parametrize("options", [MeshOptions(faces=2000), MeshOptions(faces=0, texture_size=64)])
def test_a_moving_mesh_lies_on_the_true_surface_in_every_pose(model, options):
    moving = CarriedMesher(model, options, is_cut=False).moving_mesh([Moment(time) for time in KEYS[::6]])
    for time, pose in zip(KEYS[::6], moving.poses, strict=True):
        assert off_the_cube(moving.origin + pose, time).max() < 1e-4


def test_a_dense_surface_is_simplified_and_still_follows():
    cube = motion().tracks[0]
    points, faces = subdivided(cube.points, cube.triangles, 1000)
    normals = np.float16(triangles.as_normals(triangles.area_vectors(points, faces)))[:, None].repeat(3, 1)
    shape = {"points": points, "rest": points, "modes": np.empty((0, len(points), 3), np.float32)}
    dense = with_cube(triangles=np.int32(faces), normals=normals, cut_out=np.zeros(len(faces), bool), **shape)
    mesh = CarriedMesher(untrained_model(dense), MeshOptions(faces=100), is_cut=False).mesh(Moment(0.75))
    assert len(mesh.faces) <= 100
    assert off_the_cube(mesh.vertices, 0.75).max() < 1e-4


def test_what_is_erased_or_hidden_has_no_area_in_just_those_poses():
    def cube_areas(model, regions):
        moments = [Moment(time, regions) for time in (0, 1)]
        moving = CarriedMesher(model, MeshOptions(faces=4000), bool(regions)).moving_mesh(moments)
        for pose in moving.poses:
            middles, areas = pose[moving.mesh.faces].mean(1), triangles.face_areas(pose, moving.mesh.faces)
            assert survives(ORIGIN + middles[areas > 1e-9], regions).all()
            yield areas[middles[:, 2] > 0.1].sum()

    left = Region("box", False, shift(ORIGIN + np.array([-1, 0, 0])))
    whole = pytest.approx(24 * HALF**2, rel=1e-3)
    assert list(cube_areas(untrained_model(), [left])) == [pytest.approx(0, abs=1e-6), whole]
    late = untrained_model(with_cube(shown=KEYS[:, None] > 0.5))
    assert list(cube_areas(late, [])) == [pytest.approx(0, abs=1e-6), whole]


def test_splats_ride_and_turn_with_their_surface():
    local = HALF * np.concatenate([1.1 * np.eye(3), -0.9 * np.eye(3)]) + 0.02
    before, after = cube_at(0.25), cube_at(0.75)
    cloud = replace(random_cloud(6), positions=ORIGIN + local @ before[:, :3].T + before[:, 3])
    moved = carried(cloud, motion(), 0.25, 0.75)
    np.testing.assert_allclose(moved.positions, ORIGIN + local @ after[:, :3].T + after[:, 3], atol=1e-4)
    turned = after[:, :3] @ before[:, :3].T @ quaternions.to_matrices(cloud.rotations)
    np.testing.assert_allclose(quaternions.to_matrices(moved.rotations), turned, atol=1e-4)


@pytest.mark.parametrize(("lacking", "is_closed"), [(0, True), (1, False), (9, False)])
def test_a_turn_closes_only_if_its_last_frame_is_its_first(lacking, is_closed):
    poses = motion().tracks[0].poses.copy()
    angles = np.pi * np.arange(len(KEYS)) / (len(KEYS) - 1 + lacking)
    poses[:, 0, :7] = np.column_stack([np.zeros((len(KEYS), 3)), np.cos(angles), np.sin(angles), 0 * KEYS, 0 * KEYS])
    assert closes(untrained_model(with_cube(poses=poses)), len(KEYS) - 1) == is_closed


def test_meshes_are_numbered_by_frame_and_a_new_sequence_takes_the_place_of_the_old(run, saved, tmp_path):  # noqa: F811
    def written():
        return sorted(path.name for path in (tmp_path / "walk").glob("[!.]*"))

    run("sequence", saved, "-o", "walk", "--faces", 300)
    assert written() == [f"{frame:04d}.ply" for frame in range(1, 26)]
    run("sequence", saved, "-o", "walk", "--faces", 300, "--frames", 102, 103, "--plays", 101, 105)
    assert written() == ["0102.ply", "0103.ply"]
    assert off_the_cube(trimesh.load(tmp_path / "walk" / "0103.ply").vertices, 0.5).max() < 1e-3
    (tmp_path / "walk" / "0007.ply").write_text("mine")
    assert "0007.ply" in run("sequence", saved, "-o", "walk", "--frames", 6, 8, refused=True)
    assert written() == ["0007.ply", "0102.ply", "0103.ply"]
    run("sequence", saved, "-o", "walk", "--format", "obj", "--texture", 64, "--faces", 50, "--frames", 3, 3)
    assert written()[:3] == ["0003.mtl", "0003.obj", "0003_texture.png"]


def test_each_frames_splats_lie_on_its_own_pose(run, saved, tmp_path):  # noqa: F811
    options = "--of", "splats", "--up", "z", "--count", 1500, "--seconds", 0.5
    run("sequence", saved, "-o", "walk", "--plays", 1, 2, *options)
    for name, time in (("0001.ply", 0), ("0002.ply", 1)):
        assert np.median(off_the_cube(read_splats(tmp_path / "walk" / name).positions, time)) < 0.05


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (("-o", "walk", "--frames", 9, 2), "the earlier first"),
        (("-o", "walk", "--frames", -2, 2), "cannot be numbered -2"),
        (("-o", "walk", "--format", "spz"), "no format spz for meshes"),
        (("-o", "walk", "--texture", 64), "PLY file cannot hold a texture"),
        (("-o", "walk.obj"), "name of a folder"),
        (("-o", "walk.glb", "--of", "splats"), "cannot play splats"),
        (("-o", "walk.glb", "--frames", 1, 9999), "Export fewer"),
        (("-o", "walk", "--crop", 0, 0, 0, 1, 1, 1, "--faces", 50), "shows no surface"),
    ],
)
def test_a_refusal_names_its_cause_and_writes_nothing(run, saved, tmp_path, options, message):  # noqa: F811
    assert message in run("sequence", saved, *options, refused=True)
    assert list(tmp_path.iterdir()) == [saved]


def test_the_limit_on_posed_vertices_counts_the_faces_that_come_and_go():
    mesher = CarriedMesher(untrained_model(with_cube(shown=KEYS[:, None] > 0.5)), MeshOptions(faces=500), False)
    most = 25 * mesher.vertex_count()
    moments = mesher.even_moments(25, (), most)
    assert 2 < len(moments) < 25
    assert mesher.moving_mesh(moments).poses[..., 0].size <= len(moments) * mesher.vertex_count(moments) <= most


@pytest.mark.parametrize(("smoke", "is_closed"), [(lambda time: time, False), (lambda time: time * (1 - time), True)])
def test_smoke_over_a_still_pot_closes_only_if_the_smoke_does(smoke, is_closed, monkeypatch):
    pot = SimpleNamespace(is_whole=False, motion=SimpleNamespace(at=lambda time: SimpleNamespace(vertices=np.eye(3))))
    monkeypatch.setattr("nerfkiln.export.seam._glance", lambda time: np.array([smoke(time)]))
    assert closes(SimpleNamespace(carried_surface=lambda: pot, at=float), 24) == is_closed


def test_a_killed_exports_lock_goes_but_not_a_running_ones(tmp_path):
    (tmp_path / ".nerfkiln-splats.work").mkdir()
    (tmp_path / ".nerfkiln-splats.work" / "lock").touch()
    with output_folder(tmp_path, FileSet("meshes", ("{:04d}.ply",), 1), [], False, print):
        remove_idle_locks(tmp_path)
        assert [path.parent.name for path in tmp_path.glob("*/lock")] == [".nerfkiln-meshes.work"]
    assert not list(tmp_path.glob("*.work"))


@pytest.mark.parametrize(
    ("asked", "animation", "method"),
    [
        ("auto", Animation((1, 9), 24), "dynamic"),
        ("auto", None, "hashgrid"),
        ("hashgrid", Animation((1, 9), 24), "hashgrid"),
    ],
)
def test_a_captured_animation_is_trained_as_one_unless_a_method_is_named(
    asked, animation, method, monkeypatch, tmp_path
):
    monkeypatch.setattr("nerfkiln.training.choice.Trainer", lambda dataset, options, *_: options.method)
    options = TrainOptions(method=asked, blocks="off")
    dataset = SimpleNamespace(animation=animation, is_place=False)
    assert start_training(dataset, options, on_cpu(), tmp_path / "model.nerf") == method
