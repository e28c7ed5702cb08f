"""A small clean dataset for tests to spoil, and comparisons of what was read."""

import json

import numpy as np
import pytest
from PIL import Image

from nerfkiln.core.cameras import Camera, Distortion, look_at
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset

WIDTH, HEIGHT, VIEWS = 24, 16, 10
LENS = {"fl_x": 30.0, "fl_y": 28.0, "cx": 11.0, "cy": 9.5}
DISTORTION = {"k1": 0.05, "k2": -0.02, "p1": 0.004, "p2": -0.007}


def picture(index):
    return np.random.default_rng(index).integers(0, 256, (HEIGHT, WIDTH, 3), np.uint8)


def camera(index):
    position = np.array([4 * np.cos(index / 2), 4 * np.sin(index / 2), 1 + index / 10])
    pose = look_at(position, np.array([0.1, 0.2, 0.3]))
    return Camera(pose, WIDTH, HEIGHT, *LENS.values(), distortion=Distortion(**DISTORTION))


class Sample:
    """Change `document`, `frames` or the files, then `read`."""

    def __init__(self, folder):
        self.folder = folder
        (folder / "images").mkdir(parents=True)
        self.frames = []
        for index in range(VIEWS):
            Image.fromarray(picture(index)).save(self.image(index))
            self.frames.append({"file_path": f"images/v{index}.png", "transform_matrix": camera(index).pose.tolist()})
        self.document = {**LENS, **DISTORTION, "w": WIDTH, "h": HEIGHT, "frames": self.frames}

    def image(self, index):
        return self.folder / "images" / f"v{index}.png"

    def drop(self, *keys):
        for key in keys:
            del self.document[key]

    def save(self, name="transforms.json", **changes):
        (self.folder / name).write_text(json.dumps(self.document | changes))
        return self.folder / name

    def read(self, **changes):
        self.save(**changes)
        return read_dataset(self.folder)

    def refusal(self, **changes):
        self.save(**changes)
        return refusal(self.folder)


def refusal(path, read=read_dataset):
    with pytest.raises(KilnError) as error:
        read(path)
    return str(error.value)


def by_name(dataset):
    return sorted(dataset.train + dataset.test, key=lambda frame: frame.image.name)


def ray_table(view):
    return np.concatenate(view.rays(view.pixel_centres()), -1)


def assert_same_rays(actual, expected, tolerance=1e-9):
    np.testing.assert_allclose(ray_table(actual), ray_table(expected), atol=tolerance)


def assert_is_clean(dataset, tolerance=1e-9):
    assert [frame.image.name[:2].lower() for frame in dataset.test] == ["v0", "v8"]
    assert len(dataset.train) == VIEWS - 2
    for index, frame in enumerate(by_name(dataset)):
        assert frame.image.name.lower().startswith(f"v{index}")
        assert_same_rays(frame.camera, camera(index), tolerance)
