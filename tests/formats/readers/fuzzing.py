"""Spoils good datasets at random. A reader may accept or refuse them, but never crash, hang or return nonsense.

python -m tests.formats.readers.fuzzing SECONDS [FIRST_SEED]
"""

import json
import random
import re
import shutil
import struct
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from PIL import Image

from nerfkiln import images
from nerfkiln.batch.recipe import read_recipe
from nerfkiln.formats.errors import KilnError
from nerfkiln.formats.readers import read_cameras, read_dataset
from nerfkiln.formats.summary import summarise
from nerfkiln.formats.writers import LAYOUTS, write_export

STORED = Path(__file__).parents[1] / "stored" / "capture_v1"
MEMORY_CAP = 2 << 30
LONGEST_CASE_SECONDS = 5

NUMBERS = [0, 1, -1, 2, 3, 0.5, 1e-320, 1e-8, 179.9999, 180, 65536, 2**31, 2**63, 1e11, -1e11, 1e308, 10**400]
ODD_VALUES = [*NUMBERS, float("nan"), float("inf"), None, True, "", "x", "1", [], {}, [[]], [0] * 16, [[1] * 4] * 4]
ODD_VALUES += ["..", "/", ".", "//", "\0", "\ud800/\ud800", "a" * 5000, "a/" * 3000, "/" + "a" * 300 + "/b", "a\nb"]
ODD_VALUES += ["FISHEYE", "EQUIRECTANGULAR", "ORTHOGRAPHIC", "train/r_0000.png", "depth/train/r_0000.exr", "cloud.ply"]
KEY_NAMES = """w h fl_x fl_y cx cy k1 k4 k5 p1 x_fov y_fov camera_angle_x camera_angle_y camera_model is_fisheye latlong
time distortion_params mask_path depth_path depth_file_path linear_path integer_depth_scale ply_file_path test_filenames
train_filenames nerfkiln nerfkiln_export view_table aabb scale offset camera_type render_time path camera_path"""
KEYS = KEY_NAMES.split()


def write_corpus(folder):
    """Pairs of what to open and the file to spoil, by the parser that it aims at."""
    capture = Path(shutil.copytree(STORED, folder / "capture"))
    dataset = read_dataset(capture)
    for layout in LAYOUTS:
        write_export(dataset, layout, folder / layout, images)
    text, llff = (shutil.copytree(capture / "train", folder / name / "images").parent for name in ("text", "llff"))
    lenses = "1 FOV 16 12 20 20 8 6 0.5\n2 FULL_OPENCV 16 12 20 20 8 6 .1 0 0 0 0 .1 0 0\n3 EUCM 16 12 20 20 8 6 .5 1\n"
    (text / "cameras.txt").write_text(lenses)
    (text / "images.txt").write_text("".join(f"{n} 1 0 0 0 {n} 0 4 {n + 1} r_000{n}.png\n1 2 -1\n" for n in range(3)))
    (text / "points3D.txt").write_text("# points\n1 0 0 0 9 9 9 0.5 1 0 2 0\n")
    np.save(llff / "poses_bounds.npy", [[*np.c_[f.camera.pose[:3], [12, 16, 20]].ravel(), 2, 6] for f in dataset.train])
    exif = Image.Exif()
    exif[0x0112] = 3
    Image.new("RGB", (16, 12), "red").save(llff / "images" / "r_0001.png", "JPEG", exif=exif)
    pose = np.eye(4).ravel().tolist()
    paths = {
        "camera_path.json": {
            "render_width": 8,
            "render_height": 6,
            "camera_path": [{"camera_to_world": pose, "fov": 50}],
        },
        "dataparser_transforms.json": {"transform": pose, "scale": 2},
        "base_cam.json": {"path": [{"R": [0, 0, 0, 1], "T": [1, 2, 3], "fov": 50}]},
    }
    ngp, studio, model = folder / "instant-ngp", folder / "nerfstudio", folder / "colmap" / "sparse" / "0"
    for name, content in paths.items():
        (ngp / name).write_text(json.dumps(content))
    recipe = folder / "recipe.toml"
    recipe.write_text("timeout = 9\n[lighting]\nseed = 1\n[train]\nmesh = 'glb'\n[capture.rig]\nfile = 'recipe.toml'\n")
    camera_files = {name: name for name in ("camera_path.json", "base_cam.json")}
    camera_files |= {"dataparser_transforms.json": "camera_path.json", "transforms.json": "base_cam.json"}
    return {
        "capture": [(capture, capture / f"transforms_{split}.json") for split in ("train", "test")],
        "dialects": [(file.parent, file) for file in sorted(folder.glob("[ni]*/transforms*.json"))],
        "camera paths": [(ngp / opened, ngp / spoilt) for spoilt, opened in camera_files.items()],
        "COLMAP binary": [(folder / "colmap", file) for file in sorted(model.iterdir())],
        "COLMAP text": [(text, file) for file in sorted(text.glob("*.txt"))],
        "arrays": [(llff, llff / "poses_bounds.npy"), (studio, studio / "depth" / "train_0000.npy")],
        "PLY": [(studio, studio / "points3d.ply")],
        "images": [
            *((llff, file) for file in sorted(llff.glob("images/*"))[:2]),
            *((capture, capture / kind / "train" / "r_0000.exr") for kind in ("linear", "depth")),
        ],
        "recipes": [(recipe, recipe)],
    }


def spoil_json(document, chance):
    nodes, index = [document], 0
    while index < len(nodes):
        children = nodes[index].values() if isinstance(nodes[index], dict) else nodes[index]
        nodes += [child for child in children if isinstance(child, dict | list) and child]
        index += 1
    node = chance.choice(nodes if chance.random() < 0.3 else [node for node in nodes if isinstance(node, dict)])
    key = chance.choice([*node, *chance.sample(KEYS, 6)]) if isinstance(node, dict) else chance.randrange(len(node))
    if chance.random() < 0.2 and (isinstance(node, list) or key in node):
        del node[key]
    else:
        node[key] = json.loads(json.dumps(chance.choice(chance.choice([NUMBERS, ODD_VALUES, ODD_VALUES, nodes]))))


def spoil_bytes(data, chance):
    at = chance.randrange(min(len(data), chance.choice([128, 600, len(data)])) or 1)
    words = list(re.finditer(rb"[\w.+-]+", data[:2000]))
    number = chance.choice([*NUMBERS[:-1], float("nan"), float("inf")])
    packed = [struct.pack("<d", number), chance.randbytes(1), b"\xff" * 4, b"\0" * 4, b"\xff\xff\xff\x7f", b"\x10"]
    patch = chance.choice(packed)
    match chance.randrange(8):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + data[chance.randrange(len(data) or 1) :]
        case 2 | 3 | 4 if words:
            word = chance.choice(words)
            other = chance.choice([str(number).encode(), chance.choice(words)[0], b"", b"\n", b"'a'", b"[1]"])
            return data[: word.start()] + other + data[word.end() :]
    return data[:at] + patch + data[at + len(patch) :]


def check(path):
    if path.suffix == ".toml":
        read_recipe(path)
        return
    cameras = read_cameras(path, (8, 6)) if path.is_file() else []
    if path.is_dir():
        dataset = read_dataset(path)
        json.dumps(summarise(dataset), allow_nan=False)
        assert dataset.train
        assert all(warning.isprintable() for warning in dataset.warnings)
        assert not {frame.image for frame in dataset.train} & {frame.image for frame in dataset.test}
        cameras = [frame.camera for frame in dataset.train + dataset.test]
        for frame in dataset.train[:1] + dataset.test[:1]:
            shape = (frame.camera.height, frame.camera.width)
            planes = (
                images.read_linear(frame.linear_image or frame.image),
                images.read_depth(frame),
                images.read_mask(frame),
            )
            assert all(plane.shape[:2] == shape and np.isfinite(plane).all() for plane in planes)
    for camera in cameras:
        np.testing.assert_allclose(camera.pose[:3, :3] @ camera.pose[:3, :3].T, np.eye(3), atol=1e-4)
        assert min(camera.fx, camera.fy, camera.width, camera.height) > 0
        assert np.isfinite(camera.rays(np.array([[0, 0], [0.5, 0.5], [1, 1]]) * (camera.width, camera.height))).all()


def run_case(targets, seed):
    """Whether the spoilt file was accepted. Anything but a one-line refusal raises."""
    chance = random.Random(seed)
    opened, file = chance.choice(targets)
    data = original = file.read_bytes()
    structured = file.suffix == ".json" and chance.random() < 0.85
    for _ in range(chance.choice([1, 1, 2, 4])):
        if not structured:
            data = spoil_bytes(data, chance)
        elif document := json.loads(data):
            spoil_json(document, chance)
            data = json.dumps(document).encode()
    file.write_bytes(data)
    try:
        with warnings.catch_warnings(action="error"):
            check(opened)
    except KilnError as error:
        assert str(error).isprintable()
        assert len(str(error)) < 1000
        return False
    finally:
        file.write_bytes(original)
    return True


def main(seconds, first_seed=0):
    import resource

    resource.setrlimit(resource.RLIMIT_AS, (MEMORY_CAP, MEMORY_CAP))
    tally, faults, seed = Counter(), Counter(), first_seed
    with tempfile.TemporaryDirectory() as folder:
        corpus = write_corpus(Path(folder))
        while time.process_time() < seconds:
            for parser, targets in corpus.items():
                started = time.process_time()
                try:
                    tally[parser, run_case(targets, seed)] += 1
                    assert time.process_time() - started < LONGEST_CASE_SECONDS
                except Exception as error:
                    place = traceback.extract_tb(error.__traceback__)[-1][:2]
                    faults[place] += 1
                    if faults[place] == 1:
                        print(f"{parser}, seed {seed}: {traceback.format_exc(-3)[-1500:]}", flush=True)
            seed += 1
    for parser in corpus:
        print(f"{parser}: {tally[parser, True]} accepted, {tally[parser, False]} refused")
    print(f"{tally.total()} cases, {faults.total()} faults")
    sys.exit(bool(faults))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
