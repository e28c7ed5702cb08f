import json

import numpy as np
import pytest

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_cameras
from nerfkiln.export.cameras import read_camera_path

SIZE = (40, 30)
PLACES = ([0, 0, 0], [1, 0, 0], [1, 2, 0], [0, 2, 4])


def ngp_path(folder, stamps=(None,) * 4, **fields):
    """Four keyframes that turn 40 degrees each, with quaternions of either sign."""
    keyframes = []
    for index, (place, stamp) in enumerate(zip(PLACES, stamps, strict=True)):
        half = np.radians(20 * index)
        turn = (-1) ** index * np.array([0, np.sin(half), 0, np.cos(half)])
        keyframes.append({"R": turn.tolist(), "T": place, "fov": 30 + 10 * index})
        keyframes[-1] |= {} if stamp is None else {"timestamp": stamp}
    (folder / "base_cam.json").write_text(json.dumps({"path": keyframes, **fields}))
    return folder / "base_cam.json"


def positions(cameras):
    return np.array([camera.position for camera in cameras])


def test_a_looped_path_is_a_closed_cubic_b_spline(tmp_path):
    path = ngp_path(tmp_path, loop=True, duration_seconds=2)
    keys = read_cameras(path, SIZE)
    flown = read_camera_path(path, SIZE, fps=20).cameras
    assert len(flown) == 40
    at = positions(keys)
    np.testing.assert_allclose(positions(flown)[::10], (np.roll(at, 1, 0) + 4 * at + np.roll(at, -1, 0)) / 6, atol=1e-9)
    np.testing.assert_allclose(flown[10].pose[:3, :3], keys[1].pose[:3, :3], atol=1e-9)
    assert flown[10].fy == pytest.approx(keys[1].fy)


def test_a_linear_path_passes_its_keyframes_at_their_times(tmp_path):
    path = ngp_path(tmp_path, stamps=(1, 3, 4, 9), spline_order=1, duration_seconds=5)
    at = positions(read_cameras(path, SIZE))
    flown = read_camera_path(path, SIZE, fps=1).cameras
    np.testing.assert_allclose(positions(flown), [at[0], at[1], (at[1] + at[2]) / 2, at[2], at[3]], atol=1e-9)


@pytest.mark.parametrize(("order", "last_share"), [(0, 1), (1, 1), (2, 1 / 2), (3, 5 / 6)])
def test_every_order_runs_to_its_end_within_its_keyframes(tmp_path, order, last_share):
    path = ngp_path(tmp_path, spline_order=order)
    at = positions(read_cameras(path, SIZE))
    flown = positions(read_camera_path(path, SIZE, fps=5).cameras)
    assert len(flown) == 25
    np.testing.assert_allclose(flown[-1], at[-2] + last_share * (at[-1] - at[-2]), atol=1e-9)
    assert ((flown > at.min(0) - 1e-9) & (flown < at.max(0) + 1e-9)).all()


def test_a_nerfstudio_path_keeps_its_frames_and_its_length(tmp_path):
    frames = [{"camera_to_world": np.eye(4).ravel().tolist(), "fov": 40}] * 15
    document = {"render_width": 40, "render_height": 30, "seconds": 0.5, "camera_path": frames}
    (tmp_path / "path.json").write_text(json.dumps(document))
    path = read_camera_path(tmp_path / "path.json", SIZE)
    assert (len(path.cameras), path.fps) == (15, 30)
    assert read_camera_path(tmp_path / "path.json", SIZE, fps=12).fps == 12


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"spline_order": 7}, "0, 1, 2 or 3"),
        ({"duration_seconds": -1}, "positive"),
        ({"duration_seconds": 1e9}, "limit"),
    ],
)
def test_impossible_timing_gets_a_message(tmp_path, fields, words):
    with pytest.raises(KilnError, match=words):
        read_camera_path(ngp_path(tmp_path, **fields), SIZE)
