"""An animated capture, computed in closed form. A striped cube tumbles over a plate and casts a sun's shadow on it.

Alpha cuts a round hole in the plate. If it has a loose part, that is a red puff which drifts through the cube's path.
"""

import functools
import json
from dataclasses import replace

import numpy as np

from nerfkiln import images
from nerfkiln.carrying import WithMotion
from nerfkiln.carrying.figure import Figure
from nerfkiln.carrying.kernels import SOLID
from nerfkiln.carrying.lamps import lamps_of
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.colour import Encoding
from nerfkiln.core.geometry import box_corners, normalised
from nerfkiln.datasets.animation import Animation
from nerfkiln.datasets.motion import Motion, Track, split_poses
from nerfkiln.datasets.optics import PROBE_CROP
from nerfkiln.datasets.writers.transforms import describe_views
from nerfkiln.images.ball import ball_cameras
from nerfkiln.interface import Header
from nerfkiln.model import Model
from nerfkiln.radiance.networks import GridShape
from nerfkiln.scene.space import Space
from nerfkiln.shading.surroundings import Surroundings
from nerfkiln.shading.wrapper import new_shader
from tests.runs import on_cpu

ORIGIN = np.array([300.0, -200, 50])  # all else here is relative to it
HALF, PLATE, HOLE, HOLE_RADIUS, PUFF_RADIUS = 0.3, 1.0, np.array([0.3, 0.55]), 0.25, 0.35
SUN, SUN_LIGHT, SKY_LIGHT = normalised(np.array([0.2, -0.4, 1])), 0.9, 0.1  # on a white surface that faces them
BOUNDS = np.array([[-1.1, -1.1, -0.1], [1.1, 1.1, 1.2]])
SIZE, KEYS = 64, np.linspace(0, 1, 25)
ABOVE = Camera(look_at(ORIGIN + np.array([1.0, 2.6, 3]), ORIGIN), SIZE, SIZE, 95, 95, SIZE / 2, SIZE / 2)
_SUN_ANGLE = 0.015
_PASSES = {
    "normal_path": "normals",
    "base_normal_path": "normals",
    "albedo_path": "albedo",
    "emission_path": "emission",
}


def cube_at(time):
    """(3, 4)"""
    c, s = np.cos(4 * time), np.sin(4 * time)
    return np.array([[c, 0, s, 1.2 * time - 0.6], [0, 1, 0, -0.2], [-s, 0, c, 0.65]])


def puff_at(time):
    return np.array([0.4 - 0.8 * time, 0.2, 0.75])


@functools.cache
def probe(size=256):
    across = (2 * (np.arange(size) + 0.5) / size - 1) * PROBE_CROP
    x, y = np.meshgrid(across, across)
    stretch, height = 2 * np.sqrt((1 - x**2 - y**2).clip(0)), 1 - 2 * (x**2 + y**2)
    directions = np.concatenate([np.dstack([x * stretch, -up * y * stretch, up * height]) for up in (1, -1)])
    sun = SUN_LIGHT / _SUN_ANGLE**2 * np.exp(2 * (normalised(directions) @ SUN - 1) / _SUN_ANGLE**2)
    return np.dstack([SKY_LIGHT + sun] * 3)


def motion():
    def track(points, quads, matrices, shift, is_cut_out):
        triangles = np.int32(quads)[:, [0, 1, 2, 0, 2, 3]].reshape(-1, 3)
        a, b, c = points[triangles.T]
        normals = np.float16(normalised(np.cross(b - a, c - a)))[:, None].repeat(3, 1)
        rigid = np.empty((0, len(points), 3), np.float32), np.empty((len(KEYS), 0), np.float32)
        poses, place = split_poses(np.array(matrices)[:, None]), np.float32([np.column_stack([np.eye(3), shift])])
        shown, cut_out = np.ones((len(KEYS), 1), bool), np.full(len(triangles), is_cut_out)
        return Track(triangles, normals, points, points, *rigid, poses, shown, place, cut_out)

    sides = [[0, 1, 3, 2], [4, 6, 7, 5], [0, 4, 5, 1], [2, 3, 7, 6], [0, 2, 6, 4], [1, 5, 7, 3]]
    cube = track(np.float32(box_corners(-HALF, HALF)), sides, [*map(cube_at, KEYS)], (1, 1, 1), False)
    corners = PLATE * np.float32([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]])
    plate = track(corners, [[0, 1, 2, 3]], [np.eye(4)[:3]] * len(KEYS), (1, 1, 0), True)
    return Motion(ORIGIN, 4 / (1.4 * SIZE), KEYS, (cube, plate))


def meet(origins, directions, time):
    """Lengths (infinite for a miss), normals that face the rays, and albedo."""
    turn, centre = cube_at(time)[:, :3], cube_at(time)[:, 3]
    start, along = (origins - centre) @ turn, directions @ turn
    with np.errstate(divide="ignore", invalid="ignore"):
        crossings = (np.array([-HALF, HALF]).reshape(2, *[1] * start.ndim) - start) / along
        entries, to_plate = crossings.min(0), -origins[..., 2] / directions[..., 2]
    to_cube = entries.max(-1)
    to_cube = np.where((to_cube > 0) & (to_cube < crossings.max(0).min(-1)), to_cube, np.inf)
    on_plate = (origins + to_plate[..., None] * directions)[..., :2]
    is_plate = (np.abs(on_plate).max(-1) < PLATE) & (np.linalg.norm(on_plate - HOLE, axis=-1) > HOLE_RADIUS)
    is_plate &= (to_plate > 0) & (to_plate < to_cube)
    normals = np.where(is_plate[..., None], [0, 0, 1], np.eye(3)[entries.argmax(-1)] @ turn.T)
    normals *= -np.sign((normals * directions).sum(-1, keepdims=True))
    stripes = 0.5 + 0.35 * np.sin(9 * (start + to_cube.clip(0, 99)[..., None] * along))
    sides = np.where(normals[..., 2:] > 0, [0.7, 0.7, 0.6], [0.1, 0.3, 0.8])
    return np.where(is_plate, to_plate, to_cube), normals, np.where(is_plate[..., None], sides, stripes)


def layers(camera):
    """The carried layer's passes, and the puff in front of it."""
    origins, directions = camera.rays(camera.pixel_centres())
    origins = origins - ORIGIN
    lengths, normals, albedo = meet(origins, directions, camera.time)
    covered = np.isfinite(lengths)[..., None]
    reached = np.where(covered, lengths[..., None], 0)
    lifted = origins + reached * directions + 1e-4 * normals
    is_sunlit = np.isinf(meet(lifted, np.broadcast_to(SUN, lifted.shape), camera.time)[0])
    light = albedo * (SKY_LIGHT + SUN_LIGHT * is_sunlit * (normals @ SUN).clip(0))[..., None]

    closest = ((puff_at(camera.time) - origins) * directions).sum(-1)
    aside = np.square(origins + closest[..., None] * directions - puff_at(camera.time)).sum(-1)
    half_chord = np.sqrt((PUFF_RADIUS**2 - aside).clip(0))
    alpha = 1 - np.exp(-3 * (np.minimum(closest + half_chord, lengths) - (closest - half_chord)).clip(0))
    found = {
        "light": np.dstack([light, covered]),
        "depth": reached * camera.depth_per_length(directions)[..., None],
        "normals": normals,
        "albedo": albedo,
        "emission": np.dstack([0 * albedo, covered]),
    }
    return {name: each * covered for name, each in found.items()} | {"puff": alpha[..., None] * [0.8, 0.1, 0.1, 1]}


def picture(camera, has_loose=False):
    found = layers(camera)
    return found["puff"] + (1 - found["puff"][..., 3:]) * found["light"] if has_loose else found["light"]


def write_capture(folder, has_loose=False, has_materials=True, views=48, gain=lambda time: 1):
    """No training view lies within 0.04 of the time 0.5, which the held-out one has. `gain` scales the light."""
    arrays = {name: values for name, values in motion().arrays().items() if values.size}
    for name, values in arrays.items():
        np.save(folder / f"{name}.npy", values)
    images.write_exr(folder / "probe.exr", probe())
    boxes = tuple(ORIGIN + puff_at(time) + [[-PUFF_RADIUS], [PUFF_RADIUS]] for time in KEYS)
    loose = np.array([np.min(boxes, (0, 1)), np.max(boxes, (0, 1))]) if has_loose else None
    header = {
        "version": 1,
        "normals": "world",
        "depth_is_exact": not has_loose,
        "bounds": (ORIGIN + BOUNDS).tolist(),
        "probe": "probe.exr" if has_materials else None,
        "motion": motion().to_json() | {"arrays": {name: f"{name}.npy" for name in arrays}},
        "animation": Animation((1, 25), 24, True, has_loose, loose).to_json(),
    }
    times = np.concatenate([np.linspace(0, 0.46, views // 2), np.linspace(0.54, 1, views // 2)])
    training = [
        replace(camera, pose=look_at(ORIGIN + camera.position, ORIGIN), time=times[index * 11 % views])
        for index, camera in enumerate(ball_cameras(views, SIZE))
    ]
    for split, cameras in {"train": training, "test": [replace(ABOVE, time=0.5)]}.items():
        files = []
        for index, camera in enumerate(cameras):
            found = layers(camera) | {"whole": picture(camera, has_loose)}
            found["whole"] = found["whole"] * [*[gain(camera.time)] * 3, 1]
            found["nothing"] = 0 * found["depth"]
            keys = {"linear_path": "whole", "depth_file_path": "depth"} | (_PASSES if has_materials else {})
            if has_loose:
                keys |= {"carried_image_path": "light", "carried_depth_path": "depth"}
                keys |= {"loose_image_path": "puff", "loose_depth_path": "nothing"}
            for name in set(keys.values()):
                images.write_exr(folder / f"{split}{index}_{name}.exr", found[name].squeeze())
            images.write_png(folder / f"{split}{index}.png", Encoding(True).to_display(found["whole"]))
            files.append({key: f"{split}{index}_{name}.exr" for key, name in keys.items()})
            files[-1]["file_path"] = f"{split}{index}.png"
        document = {"nerfkiln": header} | describe_views(cameras, files)
        (folder / f"transforms_{split}.json").write_text(json.dumps(document))
    return folder


@functools.cache
def lamps():
    return lamps_of(probe())


def figure_of(moving):
    space = Space(moving.box.mean(0), 1.02 * float(np.ptp(moving.box, axis=0).max()), False)
    return Figure(moving, lamps(), np.full(len(moving.triangles), SOLID, np.uint8), space, 1)


def untrained_model(moving=None, runtime=None):
    """Of any `Motion`: grey, solid, and lit by the sun."""
    figure, runtime = figure_of(moving or motion()), runtime or on_cpu("reference")
    surroundings = Surroundings(probe().astype(np.float16), runtime.device)
    shader = new_shader(GridShape(coarsest=2, finest=8, table_bits=8), 0.0, surroundings, runtime, is_carried=True)
    eyes = figure.space.to_world(np.array([camera.position / 2 for camera in ball_cameras(24, SIZE)]))
    header = Header("dynamic", figure.space, Encoding(True), (SIZE, SIZE), eyes, figure.motion.pixel)
    return Model(header, WithMotion(None, figure, shader, Animation((1, 25), 24, True, False), runtime), runtime)
