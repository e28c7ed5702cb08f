"""Photos of a mottled floor and two walls, from known cameras."""

import numpy as np
from scipy import ndimage

from nerfkiln.core.cameras import Camera, look_at

WIDTH, HEIGHT, FOCAL = 256, 192, 240.0

_SIDE = 256


def walk(count):
    """Level cameras on an arc that rises and falls."""
    cameras = []
    for along in np.linspace(0, 1, count):
        angle = 0.25 + 1.05 * along
        position = np.array([4 * np.cos(angle), 4 * np.sin(angle), 2 + 0.4 * np.sin(6 * along)])
        pose = look_at(position, np.array([0.3, 0.3, 0.4]))
        cameras.append(Camera(pose, WIDTH, HEIGHT, FOCAL, FOCAL, WIDTH / 2, HEIGHT / 2))
    return cameras


def photograph(camera):
    """(h, w, 3) uint8"""
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(3, _SIDE, _SIDE)), (0, 2, 2), mode="wrap")
    origins, directions = camera.rays(camera.pixel_centres())
    lengths = np.where(directions < 0, -origins / np.minimum(directions, -1e-9), np.inf)
    points, wall = origins + lengths.min(-1, keepdims=True) * directions, lengths.argmin(-1)
    across, up = (np.take_along_axis(points, (wall[..., None] + turn) % 3, -1)[..., 0] * 45 for turn in (1, 2))
    level = ndimage.map_coordinates(noise / noise.std(), [wall, across, up], order=1, mode="grid-wrap")
    return (np.clip(0.5 + 0.2 * level[..., None] + [0.05, 0, -0.05], 0, 1) * 255).astype(np.uint8)
