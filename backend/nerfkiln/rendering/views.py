"""Cameras as flat tables that any kernel can read.

A lens is a square of nodes spread evenly over the image, each holding the local direction there (or, for an
orthographic camera, the offset of the ray's origin). Kernels interpolate them, so only `formats.cameras` knows the lens
models. Four nodes are exact for a pinhole; the counts below keep other lenses within a twentieth of a pixel at 2,000.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from nerfkiln.core.cameras import NO_DISTORTION, Camera
from nerfkiln.kernels.lattice import FAR, Rays
from nerfkiln.rendering.space import Space

_CURVED_NODES = {"perspective": 97, "orthographic": 97, "fisheye": 193, "equirectangular": 385}


@dataclass(frozen=True)
class Views:
    poses: Tensor  # (views, 3, 4) camera to model space
    layouts: Tensor  # (views, 6) int64: width, height, first pixel, first node, nodes across, orthographic
    lenses: Tensor  # (nodes, 4); the last column is padding
    times: Tensor  # (views,)
    radii: Tensor  # (views,) of a pixel's cone, at a distance of 1
    near: float

    @staticmethod
    def of(cameras: list[Camera], space: Space, device: torch.device) -> "Views":
        lenses: list[np.ndarray] = []
        known: dict[tuple[object, ...], tuple[int, int]] = {}
        layouts, pixel_count, node_count = [], 0, 0
        for camera in cameras:
            key = (camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy)
            lens = (*key, camera.projection, camera.distortion)
            if lens not in known:
                nodes = _lens_nodes(camera, space)
                known[lens] = (node_count, len(nodes))
                lenses.append(np.pad(nodes.reshape(-1, 3), ((0, 0), (0, 1))))
                node_count += len(lenses[-1])
            layouts.append(
                (camera.width, camera.height, pixel_count, *known[lens], camera.projection == "orthographic")
            )
            pixel_count += camera.width * camera.height
        poses = np.stack(
            [np.column_stack([camera.pose[:3, :3], space.to_model(camera.position)]) for camera in cameras]
        )

        def floats(values: object) -> Tensor:
            return torch.as_tensor(np.array(values, np.float32), device=device)

        return Views(
            floats(poses),
            torch.as_tensor(np.array(layouts, np.int64), device=device),
            floats(np.concatenate(lenses)),
            floats([camera.time or 0 for camera in cameras]),
            floats([0 if camera.projection == "orthographic" else 3**-0.5 / abs(camera.fx) for camera in cameras]),
            space.near,
        )

    def rays(self, view: Tensor, x: Tensor, y: Tensor, jitter: Tensor) -> Rays:
        """Through the centres of whole pixels; every argument is (n,)."""
        width, height, _, first, across, orthographic = self.layouts[view].unbind(-1)
        u, v = (x + 0.5) * (across - 1) / width, (y + 0.5) * (across - 1) / height
        above = first + v.long() * across + u.long()
        upper, lower = (self.lenses[at].lerp(self.lenses[at + 1], u.frac()[:, None]) for at in (above, above + across))
        local = upper.lerp(lower, v.frac()[:, None])[:, :3]
        pose = self.poses[view]
        turned = (pose[:, :, :3] * local[:, None]).sum(-1)
        parallel = orthographic[:, None].bool()
        origins = pose[:, :, 3] + torch.where(parallel, turned, 0)
        directions = torch.nn.functional.normalize(torch.where(parallel, -pose[:, :, 2], turned), dim=-1)
        near, far = torch.full_like(jitter, self.near), torch.full_like(jitter, FAR)
        return Rays(origins, directions, near, far, jitter, self.times[view], self.radii[view])


def _lens_nodes(camera: Camera, space: Space) -> np.ndarray:
    flat = camera.has_z_depth and camera.distortion == NO_DISTORTION
    along = np.linspace(0, 1, 2 if flat else _CURVED_NODES[camera.projection])
    pixels = np.stack(np.meshgrid(along * camera.width, along * camera.height), -1)
    origins, directions = replace(camera, pose=np.eye(4)).rays(pixels)
    if camera.projection == "orthographic":
        return origins / space.side
    return directions / -directions[..., 2:] if camera.projection == "perspective" else directions
