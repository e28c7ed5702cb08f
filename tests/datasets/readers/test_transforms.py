import json
import math
import os
import shutil
import unicodedata

import numpy as np
import pytest
from PIL import Image

from nerfkiln import images
from nerfkiln.core.files import MAX_JSON_BYTES
from nerfkiln.datasets.codec import MAX_FRAMES
from nerfkiln.datasets.readers import read_dataset
from tests.datasets.readers.samples import (
    DISTORTION,
    HEIGHT,
    LENS,
    VIEWS,
    WIDTH,
    assert_is_clean,
    by_name,
    camera,
    refusal,
)


def test_a_clean_file_reads_without_warnings_by_folder_file_or_parent(sample):
    for path in (sample.save(), sample.folder, sample.folder.parent):
        dataset = read_dataset(path)
        assert_is_clean(dataset)
        assert dataset.warnings == []


@pytest.mark.parametrize(
    "spelling",
    [
        "./images/v{}",
        "images/v{}.png.png",
        ".\\images\\v{}.png",
        "images//v{}.jpg",
        "IMAGES/V{}.PNG",
        "/home/someone/shoot/images/v{}.png",
        "C:\\Users\\some one\\renders/v{}",
        "\\\\server\\share\\images\\v{}.png",
        "../scene/images/v{}.png",
        "../moved/images/v{}.png",
        "v{}.png",
    ],
)
def test_paths_as_they_arrive(sample, spelling):
    for index, frame in enumerate(sample.frames):
        frame["file_path"] = spelling.format(index)
    assert_is_clean(sample.read())


@pytest.mark.parametrize("name", ["v{}.png.png", "v{}.PNG", "v{}"])
def test_files_named_otherwise_than_listed(sample, name):
    for index in range(VIEWS):
        sample.image(index).rename(sample.image(index).with_name(name.format(index)))
    assert_is_clean(sample.read())


def test_dots_spaces_and_decomposed_accents_in_names(sample):
    for index, frame in enumerate(sample.frames):
        name = f"v{index} café.07"
        sample.image(index).rename(sample.image(index).with_name(unicodedata.normalize("NFD", name) + ".png"))
        frame["file_path"] = f"images/{name}"
    assert_is_clean(sample.read())


def test_two_files_that_differ_only_in_case_are_not_guessed_between(sample):
    shutil.copy(sample.image(1), sample.folder / "images" / "V3.png")
    if len(list((sample.folder / "images").iterdir())) == VIEWS:
        pytest.skip("this file system ignores letter case")
    sample.frames[3]["file_path"] = "images/v3.PNG"
    assert "V3.png or v3.png" in sample.refusal()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_encodings(sample, encoding):
    text = json.dumps({"note": "café", **sample.document}, ensure_ascii=False, indent=1).replace("\n", "\r\n")
    (sample.folder / "transforms.json").write_bytes(text.encode(encoding))
    assert_is_clean(read_dataset(sample.folder))


def test_comments_and_trailing_commas(sample):
    text = json.dumps({"url": "a//b,]", **sample.document})
    (sample.folder / "transforms.json").write_text(f'// by hand [[["\n{text[:-1]}, /* end */ }}')
    assert_is_clean(read_dataset(sample.folder))


def test_numbers_as_strings(sample):
    sample.document = json.loads(json.dumps(sample.document), parse_float=str, parse_int=str)
    assert_is_clean(sample.read(is_fisheye="false"))


@pytest.mark.parametrize(
    "layout",
    [
        lambda pose: pose[:3],
        lambda pose: pose.ravel(),
        lambda pose: pose[:3].ravel(),
        lambda pose: pose.T,
        lambda pose: pose[:3].T,
        lambda pose: pose * [0.03, 0.03, 7, 1],
    ],
)
def test_matrix_layouts(sample, layout):
    for index, frame in enumerate(sample.frames):
        frame["transform_matrix"] = layout(camera(index).pose).tolist()
    assert_is_clean(sample.read())


@pytest.mark.parametrize(
    ("matrix", "cause"),
    [
        (np.full((4, 4), np.nan).tolist(), "nan"),
        (np.zeros((4, 4)).tolist(), "singular"),
        ([[1, 1, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0]], "sheared"),
        (np.diag([-1, 1, 1, 1]).tolist(), "mirrored"),
        (np.ones((4, 4)).tolist(), "last row"),
        (np.eye(3).tolist(), "12 or 16"),
        ([["0,5"] * 4] * 4, "'0,5'"),
        (None, "missing"),
    ],
)
def test_a_bad_pose_is_named_by_file_frame_and_cause(sample, matrix, cause):
    sample.frames[3]["transform_matrix"] = matrix
    assert all(part in sample.refusal() for part in ("transforms.json", "frame 3", "v3.png", cause))


@pytest.mark.parametrize(
    ("fields", "fx", "fy"),
    [
        ({"camera_angle_x": math.pi / 2}, 12, 12),
        ({"camera_angle_y": math.pi / 2}, 8, 8),
        ({"camera_angle_x": math.pi / 2, "camera_angle_y": math.pi / 2}, 12, 8),
        ({"x_fov": 90}, 12, 12),
        ({"fl_x": 20}, 20, 20),
        ({"fx": 40, "fy": 42, "width": 48, "height": 32}, 20, 21),
        ({"fl_x": 24, "camera_angle_x": math.pi / 2}, 12, 12),  # written for images twice as wide
    ],
)
def test_ways_to_state_a_focal_length(sample, fields, fx, fy):
    sample.drop(*LENS, "w", "h")
    view = sample.read(**fields).train[0].camera
    assert (view.fx, view.fy, view.cx, view.cy) == pytest.approx((fx, fy, WIDTH / 2, HEIGHT / 2))


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({}, "no focal length"),
        ({"camera_angle_x": 40}, "degrees"),
        ({"fl_x": 0}, "positive"),
        ({"fl_x": 9, "camera_model": "BROWN"}, "BROWN"),
        ({"fl_x": 9, "w": 1e6}, "limit"),
        ({"fl_x": 9, "nerfkiln": {"version": 2}}, "newer"),
    ],
)
def test_impossible_settings(sample, fields, cause):
    sample.drop(*LENS)
    assert cause in sample.refusal(**fields)


def test_a_frame_wins_over_the_file_and_sizes_may_mix(sample):
    Image.new("RGB", (10, 20)).save(sample.image(2))
    sample.frames[2] |= {"w": 10, "h": 20, "camera_angle_x": math.pi / 2, "cx": 4, "cy": 11, "k1": 0.2}
    dataset = sample.read()
    own, other = (by_name(dataset)[index].camera for index in (2, 3))
    assert (own.width, own.height, own.fx, own.fy, own.cx, own.distortion.k1) == pytest.approx((10, 20, 5, 5, 4, 0.2))
    assert other.fx == LENS["fl_x"]
    assert "win over" in dataset.warnings[0]


@pytest.mark.parametrize("fields", [{"is_fisheye": True}, {"camera_model": "OPENCV_FISHEYE"}])
def test_fisheye_in_both_dialects(sample, fields):
    sample.drop(*DISTORTION)
    view = sample.read(distortion_params=[0.1, 0.2, 0.3, 0.4, 0, 0], **fields).train[0].camera
    assert (view.projection, view.distortion.k3, view.distortion.k4) == ("fisheye", 0.3, 0.4)


def test_another_tools_panorama_is_a_whole_sphere(sample):
    view = sample.read(camera_model="EQUIRECTANGULAR").train[0].camera
    assert (view.fx, view.fy) == pytest.approx((WIDTH / math.tau, HEIGHT / math.pi))


def test_missing_images_are_counted_and_left_out(sample):
    sample.image(3).unlink()
    sample.image(4).unlink()
    dataset = sample.read()
    assert len(by_name(dataset)) == VIEWS - 2
    assert dataset.warnings == ["2 of 10 listed images are missing, and are left out: images/v3.png, images/v4.png."]


def test_absent_test_images_are_not_answered_with_training_ones(sample):
    sample.save("transforms_train.json")
    moved = [{**frame, "file_path": frame["file_path"].replace("images", "test")} for frame in sample.frames[:3]]
    sample.save("transforms_test.json", frames=moved)
    dataset = read_dataset(sample.folder)
    assert_is_clean(dataset)
    assert "3 of 13" in dataset.warnings[0]


@pytest.mark.parametrize("name", ["", "transforms_train.json", "transforms_test.json"])
def test_split_files(sample, name):
    for split, frames in {"train": sample.frames[:7], "val": sample.frames[7:8], "test": sample.frames[6:]}.items():
        sample.save(f"transforms_{split}.json", frames=frames)
    dataset = read_dataset(sample.folder / name)
    assert [frame.image.stem for frame in dataset.test] == ["v6", "v7", "v8", "v9"]
    assert (len(dataset.train), len(dataset.val)) == (6, 1)  # v6 is held out, so it may not train


@pytest.mark.parametrize("shift", [0, 1])
def test_a_test_split_that_borrows_every_training_image_is_not_used(sample, shift):
    sample.save("transforms_train.json")
    frames = [{**frame, "transform_matrix": camera(i + shift).pose.tolist()} for i, frame in enumerate(sample.frames)]
    sample.save("transforms_test.json", frames=frames)
    assert_is_clean(read_dataset(sample.folder))


def test_split_lists(sample):
    dataset = sample.read(test_filenames=["./images/v3.png"], val_filenames=["images/v3.png", "images/v4.png"])
    assert (len(dataset.train), len(dataset.val), [frame.image.stem for frame in dataset.test]) == (8, 2, ["v3"])
    assert "v77" in sample.refusal(test_filenames=["v77"])


def test_times_come_to_lie_between_0_and_1(sample):
    for index, frame in enumerate(sample.frames):
        frame["time"] = 10 + index
    assert [frame.camera.time for frame in by_name(sample.read())] == pytest.approx(np.linspace(0, 1, VIEWS))


def test_our_captures_carry_colour_bounds_and_exact_depth(sample):
    np.save(sample.folder / "view_table.npy", np.full((2, 2, 2, 3), 0.5, np.float16))
    for index, frame in enumerate(sample.frames):
        frame |= {"linear_path": f"linear/v{index}.exr", "depth_file_path": f"depth/v{index}.exr"}
        images.write_exr(sample.folder / frame["linear_path"], np.ones((HEIGHT, WIDTH, 4)))
        images.write_exr(sample.folder / frame["depth_file_path"], np.full((HEIGHT, WIDTH), 2.5))
    bounds = [[0, 0, 0], [1, 2, 3]]
    block = {"version": 1, "exposure": -1, "view_table": "view_table.npy", "bounds": bounds, "depth_is_exact": True}
    dataset = sample.read(nerfkiln=block)
    assert (dataset.encoding.linear, dataset.encoding.exposure, dataset.depth_is_exact) == (True, -1, True)
    assert (dataset.encoding.view_table.shape, dataset.bounds.tolist()) == ((2, 2, 2, 3), bounds)
    assert (images.read_depth(dataset.train[0]) == 2.5).all()
    assert (len(dataset.train), dataset.test) == (VIEWS, [])

    (sample.folder / "linear" / "v3.exr").unlink()
    dataset = read_dataset(sample.folder)
    assert not dataset.encoding.linear
    assert not any(frame.linear_image for frame in by_name(dataset))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "is empty"),
        ('{"frames": [', "not valid JSON"),
        ("[]", "JSON object"),
        ("{}", '"frames"'),
        ('{"frames": []}', "no frames"),
        ('{"w": 1, "w": 2}', "twice"),
        ('{"camera_path": []}', "camera path"),
        pytest.param("[" * 100_000, "nests deeper", id="deep"),
        pytest.param('"\\' * 200_000, "not valid JSON", id="unclosed strings"),
        pytest.param('{"frames": [' + "0," * MAX_FRAMES + "0]}", "100,000 frames", id="long"),
        pytest.param('{"transform_matrix":' * (MAX_FRAMES + 1), "100,000 frames", id="long, and never parsed"),
    ],
)
def test_broken_files(sample, content, cause):
    (sample.folder / "transforms.json").write_text(content)
    assert all(part in refusal(sample.folder) for part in ("transforms.json", cause))


def test_an_oversized_file_is_refused_unread(sample):
    os.truncate(sample.save(), MAX_JSON_BYTES + 1)
    assert "limit is 128 MB" in refusal(sample.folder)


def test_missing_datasets(sample):
    assert "There is no dataset" in refusal(sample.folder / "nothing")
    assert "nerfkiln poses" in refusal(sample.folder)
    sample.save("transforms_test.json")
    assert "no transforms_train.json" in refusal(sample.folder)
    shutil.rmtree(sample.folder / "images")
    assert "None of the training images" in sample.refusal()
