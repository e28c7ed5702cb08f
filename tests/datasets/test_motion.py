import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.identity import identity_of
from nerfkiln.datasets.motion import MOST_TRIANGLES, Motion, Track, blend_keys, join_poses, split_poses
from nerfkiln.datasets.readers import read_dataset

TIMES = np.array([0, 0.1, 0.25, 0.4, 0.5, 0.65, 0.8, 0.9, 1])
CORNERS = np.float32([[1, 0, 0], [0, 1, 0], [-1, 0, 0]])


def spin(time):
    """One and a half turns about Z, while it is thrown."""
    c, s = np.cos(3 * np.pi * time), np.sin(3 * np.pi * time)
    return np.array([[c, -s, 0, time], [s, c, 0, 0], [0, 0, 1, -(time**2)]])


def wheels():
    """Two copies of a triangle. The second is mirrored, and goes at half time."""
    matrices = np.array([[spin(time), spin(time) * (-1, 1, 1, 1)] for time in TIMES])
    places = np.float32([np.eye(4)[:3], [[-1, 0, 0, 3], [0, 1, 0, 0], [0, 0, 1, 0]]])
    shown = np.stack([TIMES >= 0, TIMES < 0.5], 1)
    rigid = np.empty((0, 3, 3), np.float32), np.empty((len(TIMES), 0), np.float32)
    normals = np.float16([0.6 * CORNERS + (0, 0, 0.8)])
    track = Track(
        np.int32([[0, 1, 2]]),
        normals,
        CORNERS,
        CORNERS,
        *rigid,
        split_poses(matrices),
        shown,
        places,
        np.zeros(1, bool),
    )
    return Motion(np.array([1e6, 0, 0]), 0.01, TIMES, (track,))


def test_any_transform_survives_being_split():
    matrices = np.random.default_rng(0).normal(size=(20, 10, 3, 4))
    matrices[0, 0, :, 0] = 0
    np.testing.assert_allclose(join_poses(split_poses(matrices)), matrices, atol=1e-5)


def test_a_throw_is_exact_between_uneven_keys():
    for time in np.linspace(0, 1, 41):
        keys, shares = blend_keys(TIMES, time)
        assert shares @ (TIMES[keys] ** 2 - TIMES[keys]) == pytest.approx(time**2 - time)


def test_a_wheel_stays_round_between_keys():
    motion = wheels()
    for time in np.linspace(0, 1, 41):
        vertices, matrix = motion.at(time).vertices[:3], spin(time)
        np.testing.assert_allclose(np.linalg.norm(vertices - matrix[:, 3], axis=1), 1, atol=1e-5)
        np.testing.assert_allclose(vertices, CORNERS @ matrix[:, :3].T + matrix[:, 3], atol=0.05)


def test_a_part_goes_at_its_key_and_a_mirrored_one_keeps_facing_up():
    motion = wheels()
    assert [motion.at(time).shown[1] for time in (-1, 0.49, 0.5 - 1e-8, 2)] == [True, True, False, False]
    for vertices in (motion.rest, motion.at(0.3).vertices):
        a, b, c = vertices[motion.triangles.T]
        assert (np.cross(b - a, c - a)[:, 2] > 0).all()
    corners = motion.rest[motion.triangles] - [[[0, 0, 0]], [[3, 0, 0]]]
    np.testing.assert_allclose(motion.normals, 0.6 * corners + (0, 0, 0.8), atol=1e-3)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        ("times", lambda values: values[::-1], "do not rise"),
        ("times", lambda values: values[:-1], "length"),
        ("sizes", lambda values: values * (1, 1, 1, MOST_TRIANGLES), "2,000,000 triangles"),
        ("sizes", lambda values: values + np.array([0, 0, 1 << 25, 0]), "limit"),
        ("sizes", lambda values: values * 0, "triangles"),
        ("triangles", lambda values: values + 1, "vertices that it lacks"),
        ("poses", lambda values: values * np.nan, "nan"),
        ("shown", lambda values: values & False, "never shows"),
    ],
)
def test_damaged_motion_is_refused(name, damage, message):
    motion = wheels()
    with pytest.raises(ValueError, match=message):
        Motion.from_stored(motion.to_json(), motion.arrays() | {name: damage(motion.arrays()[name])})


def test_a_dataset_holds_its_motion_and_is_known_by_it(tmp_path):
    folder = Path(shutil.copytree(Path(__file__).parent / "stored/capture_v1", tmp_path / "capture"))
    document = json.loads((folder / "transforms_train.json").read_text())

    def stored(motion, **fields):
        arrays = {name: values for name, values in motion.arrays().items() if values.size}
        for name, values in arrays.items():
            np.save(folder / f"{name}.npy", values)
        document["nerfkiln"]["motion"] = motion.to_json() | {"arrays": {n: f"{n}.npy" for n in arrays}} | fields
        (folder / "transforms_train.json").write_text(json.dumps(document))
        return read_dataset(folder)

    dataset = stored(wheels())
    np.testing.assert_array_equal(dataset.motion.at(0.3).vertices, wheels().at(0.3).vertices)
    assert folder / "poses.npy" in dataset.files
    assert identity_of(dataset) != identity_of(stored(replace(wheels(), times=TIMES**2)))
    with pytest.raises(KilnError, match="later version"):
        stored(wheels(), version=2)
    with pytest.raises(KilnError, match="missing"):
        stored(wheels(), arrays={"times": "gone.npy"})
