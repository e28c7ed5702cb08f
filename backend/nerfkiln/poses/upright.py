"""Stands a solved scene up. COLMAP's world has no particular direction, origin or size."""

import numpy as np

CAMERA_DISTANCE = 4.0

# The tops of the photos decide what their horizons leave open, as when all face one way. The more level the horizons
# are, as from a gimbal, the less the tops count.
_TOPS_WEIGHT_RANGE = (0.001, 0.01)
_USUAL_PITCH = 0.4  # radians


def stand_upright(poses: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """(n, 4, 4) poses and (m, 3) points, moved together so that Z is up, the cameras mostly face +Y, and the
    middle of the points is the origin, CAMERA_DISTANCE from a typical camera.
    """
    rights, tops, backs = poses[:, :3, :3].transpose(2, 0, 1)
    up = _up(rights, tops.mean(0))
    # Cameras all around have no mean direction, so the first one has a say.
    right = np.cross(up, backs.mean(0)) + 0.05 * rights[0]
    right -= up * (right @ up)
    right /= np.linalg.norm(right)
    rotation = np.stack([right, np.cross(up, right), up])
    points, moved = points @ rotation.T, poses.copy()
    moved[:, :3] = rotation @ poses[:, :3]
    centre = np.median(points, axis=0)
    scale = CAMERA_DISTANCE / np.median(np.linalg.norm(moved[:, :3, 3] - centre, axis=1))
    moved[:, :3, 3] = (moved[:, :3, 3] - centre) * scale
    return moved, (points - centre) * scale


def _up(rights: np.ndarray, mean_top: np.ndarray) -> np.ndarray:
    """People tilt a camera up and down but hold it level, so up is at right angles to every photo's horizon."""
    up = mean_top
    for _ in range(10):  # reweighting lets the few rolled photos go
        weights = 1 / (1 + (rights @ up / 0.1) ** 2)
        scatter = (rights.T * weights) @ rights / weights.sum()
        tops_weight = np.clip(np.linalg.eigvalsh(scatter)[0] / _USUAL_PITCH**2, *_TOPS_WEIGHT_RANGE)
        up = np.linalg.eigh(scatter - tops_weight * np.outer(mean_top, mean_top))[1][:, 0]
    return up if up @ mean_top >= 0 else -up
