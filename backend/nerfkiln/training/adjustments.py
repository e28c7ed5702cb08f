"""What each training view learns of its own: a better pose, and an appearance code."""

import numpy as np
import torch

from nerfkiln.rendering.views import Views

_SHIFT_RATES = (4e-4, 4e-4, 8e-4)  # sides
_TURN_RATES = (8e-4, 8e-4, 8e-4)  # radians
_RATES = (*_SHIFT_RATES, *_TURN_RATES, *[8e-3] * 3, *[1e-3] * 3)  # then the logarithm of gain, and offset
_NEAREST_SUBJECT = 0.3  # sides
_POSES_FROM = 100  # steps; before that the field has nothing to align with


class Adjustments:
    """A code is a gain and an offset for each colour. All adjustments average to nothing, so that new views have the
    mean appearance and the scene cannot drift away."""

    def __init__(self, views: Views, refine_poses: bool, appearance: bool) -> None:
        self._views, count, device = views, len(views.poses), views.poses.device
        self._given = views.poses.cpu().numpy().astype(np.float64)
        self.refine_poses = refine_poses
        self.appearances = torch.zeros(count, 2, 3, device=device) if appearance else None
        # Summed by the steps: force, torque about the camera, gain, offset.
        self.gradients = torch.zeros(count, 12, device=device) if refine_poses or appearance else None
        self.state = np.zeros((3, count, 12))  # values, and Adam's two moments
        # Moving sideways looks much like turning. Turning about the subject, not the lens, tells the two apart.
        back, positions = self._given[:, :, 2], self._given[:, :, 3]
        self._levers = back * np.maximum((positions * back).sum(1, keepdims=True), _NEAREST_SUBJECT)
        self.apply()

    def update(self, steps: int, rate_scale: float) -> None:
        if self.gradients is None:
            return
        gradient = np.nan_to_num(self.gradients.cpu().numpy().astype(np.float64))
        self.gradients.zero_()
        (values, mean, variance), axes = self.state, self._given[:, :, :3]
        gradient[:, 3:6] += np.cross(self._levers, gradient[:, :3])
        gradient[:, :6] = (gradient[:, :6].reshape(-1, 2, 3) @ axes).reshape(-1, 6)  # along each camera's own axes
        gradient[:, 6:9] *= np.exp(values[:, 6:9])
        gradient[:, :6] *= self.refine_poses and steps >= _POSES_FROM
        gradient[:, 6:] *= self.appearances is not None
        mean += 0.3 * (gradient - mean)
        variance += np.where(variance > 0, 0.03, 1) * (gradient**2 - variance)
        change = rate_scale * np.array(_RATES) * mean / np.sqrt(variance + 1e-30)
        change[:, :6] = (change[:, :6].reshape(-1, 2, 3) @ axes.transpose(0, 2, 1)).reshape(-1, 6)
        values -= change
        values -= values.mean(0)
        self.apply()

    def apply(self) -> None:
        values = self.state[0]
        if self.refine_poses:
            turns = torch.from_numpy(np.cross(np.eye(3), values[:, None, 3:6])).matrix_exp().numpy()
            poses = turns @ self._given
            swing = (turns @ self._levers[..., None])[..., 0] - self._levers
            poses[:, :, 3] = self._given[:, :, 3] + values[:, :3] + swing
            self._views.poses.copy_(torch.from_numpy(poses))
        if self.appearances is not None:
            self.appearances.copy_(torch.from_numpy(np.stack([np.exp(values[:, 6:9]), values[:, 9:]], 1)))
