import json
import shutil

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from nerfkiln.datasets.readers import read_cameras
from tests.datasets.readers.samples import HEIGHT, LENS, VIEWS, WIDTH, assert_same_rays, camera, refusal


def test_a_transforms_file_keeps_its_order_and_needs_no_images(sample):
    shutil.rmtree(sample.folder / "images")
    cameras = read_cameras(sample.save(frames=sample.frames[::-1]), (5, 5))
    for index, view in zip(reversed(range(VIEWS)), cameras, strict=True):
        assert_same_rays(view, camera(index))


def test_the_size_comes_from_the_images_else_from_the_caller(sample):
    sample.drop(*LENS, "w", "h")
    path = sample.save(camera_angle_x=1)
    sample.image(0).unlink()
    assert {(view.width, view.height) for view in read_cameras(path, (5, 7))} == {(WIDTH, HEIGHT)}
    shutil.rmtree(sample.folder / "images")
    assert {(view.width, view.height) for view in read_cameras(path, (5, 7))} == {(5, 7)}
    assert "no image size" in refusal(path, read_cameras)


def test_a_nerfstudio_path_is_taken_back_through_its_dataparser_transform(tmp_path):
    applied = camera(5).pose
    moved = applied @ camera(1).pose
    moved[:3, 3] *= 0.25
    frames = [{"camera_to_world": moved.ravel().tolist(), "fov": 90, "render_time": 0.5}]
    path = tmp_path / "camera_path.json"
    path.write_text(json.dumps({"render_width": 40, "render_height": 20, "camera_path": frames}))
    np.testing.assert_allclose(read_cameras(path)[0].pose, moved, atol=1e-12)
    (tmp_path / "dataparser_transforms.json").write_text(json.dumps({"transform": applied[:3].tolist(), "scale": 0.25}))
    (view,) = read_cameras(path)
    np.testing.assert_allclose(view.pose, camera(1).pose, atol=1e-12)
    assert (view.width, view.height, view.fx, view.fy, view.time) == pytest.approx((40, 20, 10, 10, 0.5))


@pytest.mark.parametrize("is_recorded", [True, False])
def test_a_nerfstudio_path_ends_in_the_dataset_s_world_not_in_colmap_s(sample, is_recorded):
    applied = camera(3).pose if is_recorded else np.array([[0, 1, 0, 0], [1, 0, 0, 0], [0, 0, -1, 0], [0, 0, 0, 1.0]])
    sample.save(**({"applied_transform": applied[:3].tolist(), "applied_scale": 3} if is_recorded else {}))
    for name in ("camera_paths", "colmap/sparse/0"):
        (sample.folder / name).mkdir(parents=True)
    moved = camera(5).pose @ camera(1).pose
    moved[:3, 3] *= 0.25
    run = {"transform": (camera(5).pose @ applied)[:3].tolist(), "scale": 0.75 if is_recorded else 0.25}
    (sample.folder / "dataparser_transforms.json").write_text(json.dumps(run))
    frames = [{"camera_to_world": moved.ravel().tolist(), "fov": 90}]
    path = sample.folder / "camera_paths" / "walk.json"
    path.write_text(json.dumps({"render_width": 40, "render_height": 20, "camera_path": frames}))
    np.testing.assert_allclose(read_cameras(path)[0].pose, camera(1).pose, atol=1e-12)


@pytest.mark.parametrize(
    ("fields", "scale", "offset"),
    [({}, 0.33, 0.5), ({"scale": 2, "offset": [1, 2, 3]}, 2, [1, 2, 3]), ({"aabb": [[0] * 3, [4] * 3]}, 0.25, 0)],
)
def test_an_instant_ngp_path_is_taken_back_out_of_its_unit_cube(sample, fields, scale, offset):
    sample.save(**fields)
    matrix = camera(1).pose[:3] * [1, -1, -1, scale]
    matrix[:, 3] += offset
    matrix = matrix[[1, 2, 0]]
    key = {"R": Rotation.from_matrix(matrix[:, :3]).as_quat().tolist(), "T": matrix[:, 3].tolist(), "fov": 90}
    (sample.folder / "base_cam.json").write_text(json.dumps({"path": [key]}))
    (view,) = read_cameras(sample.folder / "base_cam.json", (40, 20))
    np.testing.assert_allclose(view.pose, camera(1).pose, atol=1e-12)
    assert (view.fx, view.fy) == pytest.approx((10, 10))
