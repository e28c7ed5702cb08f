"""Datasets of a patterned ball, traced exactly. Their lenses share no code with the backend's."""

import json
from dataclasses import dataclass

import numpy as np
from PIL import Image

import nerfkiln

GOLDEN_ANGLE = np.pi * (3 - 5**0.5)
_WAVES = np.array([[9, 4, -6], [-5, 10, 3], [3, -6, 11]])  # radians a unit, for red, green and blue


@dataclass
class View:
    rgba: np.ndarray  # (height, width, 4) straight, from 0 to 1
    pose: np.ndarray
    keys: dict  # the lens, and whatever else its frame in transforms.json has


def pattern(normals):
    """Smooth, about seven waves round the ball, and dark enough to be brightened without clipping."""
    return 0.45 + 0.3 * np.sin(normals @ _WAVES.T)


def meet_sphere(origins, directions, centre=0.0, radius=1.0):
    """The lengths of the rays up to the sphere, from outside or inside; infinite for those that miss."""
    offsets = origins - centre
    closest = -(offsets * directions).sum(-1)
    squared = radius**2 - (offsets**2).sum(-1) + closest**2
    half_chord = np.sqrt(squared.clip(0))
    lengths = np.where(closest - half_chord > 1e-6, closest - half_chord, closest + half_chord)
    return np.where((squared > 0) & (lengths > 1e-6), lengths, np.inf)


def ball(origins, directions, centre=0.0, radius=1.0):
    """(..., 4) premultiplied colours."""
    lengths = meet_sphere(origins, directions, centre, radius)[..., None]
    is_hit = np.isfinite(lengths)
    normals = (origins + np.where(is_hit, lengths, 0) * directions - centre) / radius
    return np.concatenate([pattern(normals), np.ones_like(lengths)], -1) * is_hit


def directions_in_camera(u, v, lens):
    """Unit directions through pixel coordinates. The camera looks down -Z, with +Y up."""
    if lens["camera_model"] == "EQUIRECTANGULAR":
        longitude, latitude = (u / lens["w"] - 0.5) * 2 * np.pi, (0.5 - v / lens["h"]) * np.pi
        level = np.cos(latitude)
        return np.stack([level * np.sin(longitude), np.sin(latitude), -level * np.cos(longitude)], -1)
    x, y = (u - lens["w"] / 2) / lens["fl_x"], (lens["h"] / 2 - v) / lens["fl_x"]
    radius = np.hypot(x, y)
    if lens["camera_model"] == "OPENCV_FISHEYE":
        angles = np.linspace(0, np.pi, 4000)
        angle = np.interp(radius, angles * (1 + lens["k1"] * angles**2), angles)
    else:
        angle = np.arctan(radius)
    return np.stack([x / radius * np.sin(angle), y / radius * np.sin(angle), -np.cos(angle)], -1)


def shoot(pose, lens, scene=ball):
    """The mean of four rays a pixel."""
    width, height = lens["w"], lens["h"]
    u, v = np.meshgrid(np.arange(0.25, width, 0.5), np.arange(0.25, height, 0.5))
    directions = directions_in_camera(u, v, lens) @ pose[:3, :3].T
    rgba = scene(np.broadcast_to(pose[:3, 3], directions.shape), directions)
    rgba = rgba.reshape(height, 2, width, 2, 4).mean((1, 3))
    rgba[..., :3] /= np.maximum(rgba[..., 3:], 1e-9)
    return View(rgba, pose, dict(lens))


def pinhole(size):
    """From `poses`' usual distance, the ball fills three quarters of the frame's width."""
    return {"camera_model": "OPENCV", "w": size, "h": size, "fl_x": 1.45 * size}


def poses(count, distance=4.0, turn=0.0):
    """Evenly round the ball, and facing it."""
    heights, angles = 1 - (2 * np.arange(count) + 1) / count, turn + np.arange(count) * GOLDEN_ANGLE
    rings = np.sqrt(1 - heights**2)
    places = distance * np.stack([rings * np.cos(angles), rings * np.sin(angles), heights], -1)
    return [nerfkiln.look_at(place, np.zeros(3)) for place in places]


def training_views(size, count=24, scene=ball):
    return [shoot(pose, pinhole(size), scene) for pose in poses(count)]


def held_out_views(size, scene=ball):
    return [shoot(pose, pinhole(size), scene) for pose in poses(5, turn=1.0)]


def as_image(values):
    return Image.fromarray((values.clip(0, 1) * 255).round().astype(np.uint8))


def write_dataset(folder, training, held_out, **header):
    for split, views in {"train": training, "test": held_out}.items():
        (folder / split).mkdir(parents=True, exist_ok=True)
        frames = []
        for index, view in enumerate(views):
            frames.append({"file_path": f"{split}/{index}.png", "transform_matrix": view.pose.tolist(), **view.keys})
            as_image(view.rgba).save(folder / frames[-1]["file_path"], compress_level=1)
        (folder / f"transforms_{split}.json").write_text(json.dumps({**header, "frames": frames}))
    return folder
