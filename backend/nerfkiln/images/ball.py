"""A tiny dataset that needs no renderer: a ball, coloured by its normals."""

from pathlib import Path

import numpy as np

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.images import write_png


def ball_picture(camera: Camera) -> tuple[np.ndarray, np.ndarray]:
    """Straight (h, w, 4) colours of the unit ball at the origin, and (h, w) lengths along the rays, 0 off it."""
    origins, directions = camera.rays(camera.pixel_centres())
    closest = -(origins * directions).sum(-1)
    passing = np.linalg.norm(origins + closest[..., None] * directions, axis=-1)
    lengths = closest - np.sqrt(np.maximum(1 - passing**2, 0))
    pixel = np.linalg.norm(camera.position) ** (camera.projection != "orthographic") / camera.fx
    alpha = np.clip((1 - passing) / pixel + 0.5, 0, 1) * (closest > 0)
    colours = np.clip(0.5 + 0.45 * (origins + lengths[..., None] * directions), 0, 1)
    return np.dstack([colours, alpha]), lengths * (alpha == 1)


def ball_cameras(count: int, size: int) -> list[Camera]:
    """On a Fibonacci spiral around the ball."""
    heights, angles = 1 - (2 * np.arange(count) + 1) / count, np.arange(count) * np.pi * (3 - 5**0.5)
    rings = np.sqrt(1 - heights**2)
    places = 4 * np.stack([rings * np.cos(angles), rings * np.sin(angles), heights], -1)
    return [
        Camera(look_at(place, np.zeros(3)), size, size, 1.4 * size, 1.4 * size, size / 2, size / 2) for place in places
    ]


def ball_dataset(folder: Path, views: int, size: int) -> Dataset:
    """Write the images; every sixth is held out."""
    frames = [Frame(camera, folder / f"{index}.png") for index, camera in enumerate(ball_cameras(views, size))]
    for frame in frames:
        write_png(frame.image, ball_picture(frame.camera)[0])
    return Dataset(folder, "ball", [frame for index, frame in enumerate(frames) if index % 6 != 3], frames[3::6])
