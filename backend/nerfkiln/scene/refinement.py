"""What each training view learns of its own: a better pose, and an appearance."""

import numpy as np
import torch

from nerfkiln.scene.camera_table import CameraTable

# A view's twelve values, and the gradients of the same, in this order.
SHIFT, TURN, GAIN, OFFSET = (slice(first, first + 3) for first in range(0, 12, 3))
_POSE, _APPEARANCE = slice(0, 6), slice(6, 12)
# Shifts are in sides, along the camera's own axes; moving along the view changes the picture least, so it goes faster.
# Turns are in radians, and the gain is a logarithm.
_LEARNING_RATES = np.array([4e-4, 4e-4, 8e-4, *[8e-4] * 3, *[8e-3] * 3, *[1e-3] * 3])
_BETAS = (0.7, 0.97)  # Adam's. They are low because one update gathers many steps
STEPS_AN_UPDATE = 16
_NEAREST_SUBJECT = 0.3  # sides
_POSES_FROM = 100  # steps; before that the field has nothing to align with


class ViewRefinement:
    """An appearance is a gain and an offset for each colour. All corrections average to nothing, so that new views have
    the mean appearance and the scene cannot drift away.

    Adam is written out: its steps are taken along each camera's own axes, but its values are kept in model space.
    """

    def __init__(self, cameras: CameraTable, refine_poses: bool, appearance: bool) -> None:
        count, device = len(cameras.poses), cameras.poses.device
        self._poses = cameras.poses
        self._given = cameras.poses.cpu().numpy().astype(np.float64)
        self.refine_poses = refine_poses
        self.appearances = torch.zeros(count, 2, 3, device=device) if appearance else None  # gain, offset
        # Steps add to these. A turn's gradient is about the camera's own position.
        self.gradients = torch.zeros(count, 12, device=device) if refine_poses or appearance else None
        self.state = np.zeros((3, count, 12))  # the values, and Adam's two moments
        # Moving sideways looks much like turning. Turning about the subject, not the lens, tells the two apart.
        back, positions = self._given[:, :, 2], self._given[:, :, 3]
        self._levers = back * np.maximum((positions * back).sum(1, keepdims=True), _NEAREST_SUBJECT)
        self.apply()

    def update(self, steps: int, lr_scale: float) -> None:
        if self.gradients is None:
            return
        gradient = np.nan_to_num(self.gradients.cpu().numpy().astype(np.float64))
        self.gradients.zero_()
        values, mean, variance = self.state
        axes = self._given[:, :, :3]
        gradient[:, TURN] += np.cross(self._levers, gradient[:, SHIFT])
        gradient[:, _POSE] = (gradient[:, _POSE].reshape(-1, 2, 3) @ axes).reshape(-1, 6)
        gradient[:, GAIN] *= np.exp(values[:, GAIN])
        gradient[:, _POSE] *= self.refine_poses and steps >= _POSES_FROM
        gradient[:, _APPEARANCE] *= self.appearances is not None
        mean += (1 - _BETAS[0]) * (gradient - mean)
        variance += np.where(variance > 0, 1 - _BETAS[1], 1) * (gradient**2 - variance)
        change = lr_scale * _LEARNING_RATES * mean / np.sqrt(variance + 1e-30)
        change[:, _POSE] = (change[:, _POSE].reshape(-1, 2, 3) @ axes.transpose(0, 2, 1)).reshape(-1, 6)
        values -= change
        values -= values.mean(0)
        self.apply()

    def apply(self) -> None:
        """Write the values where the steps read them."""
        values = self.state[0]
        if self.refine_poses:
            turns = torch.from_numpy(np.cross(np.eye(3), values[:, None, TURN])).matrix_exp().numpy()
            poses = turns @ self._given
            swing = (turns @ self._levers[..., None])[..., 0] - self._levers
            poses[:, :, 3] = self._given[:, :, 3] + values[:, SHIFT] + swing
            self._poses.copy_(torch.from_numpy(poses))
        if self.appearances is not None:
            self.appearances.copy_(torch.from_numpy(np.stack([np.exp(values[:, GAIN]), values[:, OFFSET]], 1)))
