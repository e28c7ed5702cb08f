"""Datasets in closed form: photos of a ball that mirrors a sky, and a capture of one under a veil."""

import json

import numpy as np

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.images.ball import ball_picture
from tests.scenes import write_ball_dataset
from tests.shading import chrome

NEW = Camera(look_at(np.array([1.9, 1.3, 3.2]), np.zeros(3)), 64, 64, 90, 90, 32, 32)
VEIL_HEIGHT, VEIL_ALPHA, VEIL_LIGHT = 1.0, 0.25, np.array([0.1, 0.3, 0.9])


def sky(directions):
    return 0.5 + 0.45 * np.tanh(6 * np.sin(4 * directions + [1, 2, 3]).prod(-1, keepdims=True))


def mirroring(camera, rgba, index=0):
    """A `paint` for the unit ball."""
    directions, normals = camera.rays(camera.pixel_centres())[1], (rgba[..., :3] - 0.5) / 0.45
    reflected = directions - 2 * (directions * normals).sum(-1, keepdims=True) * normals
    return np.dstack([0.3 * rgba[..., :3] + 0.7 * sky(reflected), rgba[..., 3]])


def speckled(camera, rgba, index=0):
    """As much contrast, but painted on, and with a sheen that follows the eye."""
    directions, normals = camera.rays(camera.pixel_centres())[1], (rgba[..., :3] - 0.5) / 0.45
    sheen = 1 + (directions * normals).sum(-1, keepdims=True)
    return np.dstack([0.7 * sky(2 * normals) * np.ones(3) + 0.3 * sheen, rgba[..., 3]])


def write_photos(folder, paint=mirroring):
    return write_ball_dataset(folder, views=42, size=64, paint=paint)


def photo(camera):
    return mirroring(camera, ball_picture(camera)[0])


def veiled(camera):
    """As `chrome.passes`, with a square veil over one half of the ball."""
    found, (origins, directions) = chrome.passes(camera), camera.rays(camera.pixel_centres())
    lengths = (VEIL_HEIGHT - origins[..., 2:]) / directions[..., 2:]
    depth, behind = lengths * (directions @ -camera.pose[:3, 2:3]), found["depth_file_path"]
    is_crossed = (np.abs((origins + lengths * directions)[..., :2] - [0.4, 0]) < [0.4, 0.7]).all(-1, keepdims=True)
    is_veiled = is_crossed & (lengths > 0) & ((behind == 0) | (depth < behind))
    alpha = VEIL_ALPHA * is_veiled
    return found | {
        "linear_path": alpha * np.append(VEIL_LIGHT, 1) + (1 - alpha) * found["linear_path"],
        "depth_file_path": np.where(is_veiled, depth, behind),
        "base_normal_path": np.dstack([found["base_normal_path"], (behind > 0) & ~is_veiled]),
    }


def write_veiled(folder, passes=veiled):
    for listing in chrome.write_capture(folder, passes=passes).glob("transforms_*.json"):
        fields = json.loads(listing.read_text())
        fields["nerfkiln"] |= {"depth_is_exact": False, "bounds": [[-0.8] * 3, [0.8, 0.8, VEIL_HEIGHT]]}
        listing.write_text(json.dumps(fields))
    return folder
