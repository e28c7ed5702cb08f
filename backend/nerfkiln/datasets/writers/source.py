"""A dataset as the writers draw on it: its pixels through any camera at the same place."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.datasets.writers.codec import Codec
from nerfkiln.datasets.writers.points import Cloud

Colour = tuple[float, float, float]


@dataclass(frozen=True, eq=False)
class Source:
    dataset: Dataset
    codec: Codec
    background: Colour | None
    cloud: Callable[[], Cloud]  # it reads every training view, so only when asked

    @property
    def splits(self) -> dict[str, list[Frame]]:
        return {"train": self.dataset.train, "val": self.dataset.val, "test": self.dataset.test}

    @property
    def frames(self) -> list[Frame]:
        return [frame for frames in self.splits.values() for frame in frames]

    @property
    def has_depth(self) -> bool:
        return any(frame.depth for frame in self.dataset.train)

    @property
    def has_masks(self) -> bool:
        return any(frame.mask for frame in self.frames)

    def picture(self, frame: Frame, camera: Camera, always_alpha: bool = False) -> np.ndarray:
        """(h, w, 3 or 4) uint8. The background is blended in display values, as the tools themselves blend."""
        rgba = self.codec.read_rgba(frame.image)
        if camera is not frame.camera:
            rgba = _resampled(rgba, frame.camera, camera)
        if self.background is not None:
            alpha = rgba[..., 3:]
            rgba = np.concatenate([rgba[..., :3] * alpha + (1 - alpha) * self.background, np.ones_like(alpha)], -1)
        values = (rgba.clip(0, 1) * 255).round().astype(np.uint8)
        return values if always_alpha or self.background is None else values[..., :3]

    def placement(self) -> tuple[np.ndarray, np.ndarray]:
        """The subject's centre, and (n, 3) points that span it."""
        dataset = self.dataset
        points = self.cloud().positions if self.has_depth or dataset.points is not None else np.empty((0, 3))
        if dataset.bounds is not None:
            box = dataset.bounds
        elif len(points):
            box = np.percentile(points, (2, 98), axis=0)
        else:
            box = _where_cameras_look([frame.camera for frame in dataset.train])
        inside = points[((points >= box[0]) & (points <= box[1])).all(1)]
        # The box's corners would overstate the reach of a round subject; the centres of its faces never do.
        faces = box.mean(0) + np.vstack([np.eye(3), -np.eye(3)]) * (box[1] - box[0]) / 2
        return box.mean(0), np.concatenate([inside, faces])


def _where_cameras_look(cameras: list[Camera]) -> np.ndarray:
    """A (2, 3) box round the point that is nearest to every line of sight."""
    positions = np.array([camera.position for camera in cameras])
    across = np.array([np.eye(3) - np.outer(camera.pose[:3, 2], camera.pose[:3, 2]) for camera in cameras])
    offsets = np.einsum("nij,nj->i", across, positions - positions.mean(0))
    centre = positions.mean(0) + np.linalg.lstsq(across.sum(0), offsets, rcond=1e-3)[0]
    reach = 0.35 * (np.linalg.norm(positions - centre, axis=1).mean() or 1.0)
    return np.stack([centre - reach, centre + reach])


def _resampled(rgba: np.ndarray, old: Camera, new: Camera) -> np.ndarray:
    """Bilinear, on premultiplied colour so that transparent pixels darken no edge."""
    _, directions = new.rays(new.pixel_centres())
    last = np.array([old.width, old.height]) - 1
    places = (old.project(old.position + directions)[0] - 0.5).clip(0, last)
    cell = places.astype(int)
    weighted = np.concatenate([rgba[..., :3] * rgba[..., 3:], rgba[..., 3:]], -1)
    blend = np.zeros((new.height, new.width, 4))
    for corner in np.ndindex(2, 2):
        column, row = np.moveaxis(np.minimum(cell + corner, last), -1, 0)
        blend += np.where(corner, places - cell, 1 - places + cell).prod(-1, keepdims=True) * weighted[row, column]
    return np.concatenate([blend[..., :3] / np.maximum(blend[..., 3:], 1e-6), blend[..., 3:]], -1)
