"""A capture, computed in closed form, of a short street: patterned boxes and a pole on a strip of ground, along x."""

import json

import numpy as np

from nerfkiln import images
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.colour import Encoding
from nerfkiln.datasets.scenery import LEFT_OUT, Scenery
from nerfkiln.datasets.writers.transforms import describe_views
from tests.shading.chrome import KEYS, probe

BOXES = np.array(
    [
        [[-6, -2, -0.3], [6, 2, 0]],
        [[-5.5, 0.8, 0], [-3, 2, 2]],
        [[-2.4, 1, 0], [2.4, 2, 1.4]],  # in all three blocks
        [[3, 0.6, 0], [5.5, 2, 1.8]],
        [[0.4, -0.5, 0], [0.6, -0.3, 1.5]],
    ]
)
TOWER = np.array([[4, -1.2, 0], [4.8, -0.4, 3]])  # taller than all else in the last block
BLOCK_SIZE = 4.0


def camera_at(eye, target, width=64, height=48, focal=56):
    return Camera(
        look_at(np.array(eye, float), np.array(target, float)), width, height, focal, focal, width / 2, height / 2
    )


TRAINING = [
    camera_at((x, y, z), (x + ahead, 1, 0.6))
    for x in np.linspace(-6, 6, 7)
    for y, z, ahead in ((-3.5, 1, 1.5), (-3.5, 2, -1.5), (-2, 4.5, 0))
]
TRAINING += [camera_at((-9, y, 1.5), (-5.5, 1.4, 1)) for y in (0, 2)]
HELD_OUT = [camera_at((-1.7, -3.2, 1.7), (-2, 1, 0.6)), camera_at((2.6, -3, 1.6), (2.2, 1, 0.6))]


def passes(camera, boxes=BOXES):
    """By their keys in a transforms file."""
    origins, directions = camera.rays(camera.pixel_centres())
    faces = (boxes[:, :, None, None] - origins) / np.where(directions == 0, 1e-12, directions)
    entries, exits = faces.min(1), faces.max(1).min(-1)
    lengths = np.where((entries.max(-1) > 0) & (entries.max(-1) < exits), entries.max(-1), np.inf)
    axes = np.take_along_axis(entries.argmax(-1), lengths.argmin(0)[None], 0)[0]
    covered = np.isfinite(lengths.min(0))[..., None]
    length = np.where(covered, lengths.min(0)[..., None], 0)
    normals = -np.eye(3)[axes] * np.sign(directions)
    albedo = 0.4 + 0.3 * np.sin((origins + length * directions) @ np.array([[3, 0, 1], [1, 3, 0], [0, 2, 3]]))
    light = np.dstack([albedo * (0.7 + 0.3 * normals[..., 2:]), covered])
    depth = length * (directions @ -camera.pose[:3, 2:3])
    found = (light, depth, normals, normals, albedo, 0 * albedo)
    return {key: each * covered for key, each in zip(KEYS, found, strict=True)}


def scenery_of(boxes=BOXES, left_out=()):
    """Each box is a mesh of its own, made of the unit cube. The first is mirrored."""
    corners = np.array(list(np.ndindex(2, 2, 2)), np.float32)
    quads = np.array([(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)], np.int32)
    triangles, count = np.concatenate([quads[:, :3], quads[:, [0, 2, 3]]]), len(boxes)
    normals = np.cross(*(corners[triangles[:, each]] - corners[triangles[:, 0]] for each in (1, 2)))
    matrices = np.array([np.column_stack([np.diag(high - low), low]) for low, high in boxes])
    matrices[0, 0] = -matrices[0, 0, 0], 0, 0, boxes[0, 1, 0]
    return Scenery(
        sizes=np.tile([12, 8], (count, 1)),
        points=np.tile(corners, (count, 1)),
        triangles=np.tile(triangles, (count, 1)),
        normals=np.tile(normals[:, None], (count, 3, 1)).astype(np.float16),
        materials=np.zeros(12 * count, np.int32),
        colours=np.zeros(12 * count, np.int32),
        traits=np.zeros(1, np.uint8),
        meshes=np.array([LEFT_OUT if index in left_out else index for index in range(count)]),
        matrices=matrices,
        boxes=np.array(boxes, float),
    )


def write_street(folder, boxes=BOXES, materials=True, scenery=None):
    folder.mkdir(parents=True)
    images.write_exr(folder / "probe.exr", np.ones_like(probe(16)))
    header = {"version": 1, "depth_is_exact": True, "place": {"version": 1}}
    header |= {"probe": "probe.exr", "normals": "world"} if materials else {}
    if scenery:
        header["scenery"] = {"version": 1, "arrays": {name: f"{name}.npy" for name in scenery.arrays()}}
        for name, values in scenery.arrays().items():
            np.save(folder / f"{name}.npy", values)
    for split, cameras in {"train": TRAINING, "test": HELD_OUT}.items():
        files = []
        for index, camera in enumerate(cameras):
            found, keys = passes(camera, boxes), KEYS if materials else KEYS[:2]
            files.append({key: f"{split}/{index}_{key}.exr" for key in keys} | {"file_path": f"{split}/{index}.png"})
            images.write_png(folder / files[-1]["file_path"], Encoding(True).to_display(found["linear_path"]))
            for key in keys:
                images.write_exr(folder / files[-1][key], found[key].squeeze())
        content = {"nerfkiln": header} | describe_views(cameras, files)
        (folder / f"transforms_{split}.json").write_text(json.dumps(content))
    return folder
