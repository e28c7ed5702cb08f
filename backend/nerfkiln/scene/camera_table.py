"""Cameras as flat tables that any kernel can read, in model space.

A lens is a square of nodes spread evenly over the image, each holding the direction there in the camera's frame (or,
for an orthographic camera, the offset of the ray's origin). Kernels interpolate them, so only `core.cameras` knows the
lens models. Four nodes are exact for a pinhole.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.cameras import Camera
from nerfkiln.core.view import View
from nerfkiln.scene.space import Space

# Nodes along a side. They keep a curved lens within a twentieth of a pixel, in a picture 2,000 pixels wide.
_CURVED_NODES = {"perspective": 97, "orthographic": 97, "fisheye": 193, "equirectangular": 385}
# A disc of this radius has the variance of a square pixel of side 1 (mip-NeRF, Barron et al. 2021).
PIXEL_RADIUS = 3**-0.5


@dataclass(frozen=True)
class CameraTable:
    poses: Tensor  # (views, 3, 4) camera to model space; rigid in training, any invertible map in rendering
    layouts: Tensor  # (views, 6) int64: width, height, first pixel, first node, nodes across, is orthographic
    lenses: Tensor  # (nodes, 4); the last column is padding
    times: Tensor  # (views,)
    radii: Tensor  # (views,) of a pixel's cone, at a distance of 1
    near: float  # the least length along any ray
    # For rendering, which has one view. Depths are the camera's own, over the side of the inner cube.
    z_depth: bool = True  # see `Camera.has_z_depth`
    near_depth: float = 0.0
    far_depth: float = math.inf

    @staticmethod
    def of(cameras: list[Camera], space: Space, runtime: Runtime) -> "CameraTable":
        lenses: list[np.ndarray] = []
        placed: dict[object, tuple[int, int]] = {}  # each distinct lens's first node, and its nodes across
        layouts, first_pixel = [], 0
        for camera in cameras:
            is_orthographic = camera.projection == "orthographic"
            if camera.lens not in placed:
                nodes = _lens_nodes(*camera.lens)
                placed[camera.lens] = (sum(map(len, lenses)), len(nodes))
                lenses.append(nodes.reshape(-1, 4) / (space.side if is_orthographic else 1))
            layouts.append((camera.width, camera.height, first_pixel, *placed[camera.lens], is_orthographic))
            first_pixel += camera.width * camera.height
        return CameraTable(
            runtime.floats([np.column_stack([each.pose[:3, :3], space.to_model(each.position)]) for each in cameras]),
            torch.as_tensor(np.array(layouts, np.int64), device=runtime.device),
            runtime.floats(np.concatenate(lenses)),
            runtime.floats([each.time or 0 for each in cameras]),
            runtime.floats([PIXEL_RADIUS / abs(each.fx) * (each.projection != "orthographic") for each in cameras]),
            space.near,
        )

    @staticmethod
    def of_view(view: View, space: Space, runtime: Runtime) -> "CameraTable":
        camera = replace(view.camera, pose=view.pose_in_model, time=view.options.time)
        table = CameraTable.of([camera], space, runtime)
        near, far = view.near / space.side, view.far / space.side
        return replace(table, z_depth=camera.has_z_depth, near_depth=near, far_depth=far)

    def rays(self, view: Tensor, positions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Through (n, 2) image positions of (n,) views: origins, unit directions, and depth for a unit of length."""
        width, height, _, first, across, is_orthographic = self.layouts[view].unbind(-1)
        u, v = positions[:, 0] * (across - 1) / width, positions[:, 1] * (across - 1) / height
        column, row = (along.long().clamp(min=0).minimum(across - 2) for along in (u, v))
        above, right = first + row * across + column, (u - column)[:, None]
        upper, lower = (self.lenses[at].lerp(self.lenses[at + 1], right) for at in (above, above + across))
        local, pose = upper.lerp(lower, (v - row)[:, None])[:, :3], self.poses[view]
        turned, is_parallel = (pose[:, :, :3] * local[:, None]).sum(-1), is_orthographic[:, None].bool()
        headings = torch.where(is_parallel, -pose[:, :, 2], turned)
        stretch = headings.norm(dim=-1)
        depth_per_length = (1 if self.z_depth else local.norm(dim=-1)) / stretch
        return pose[:, :, 3] + torch.where(is_parallel, turned, 0), headings / stretch[:, None], depth_per_length


def pixel_centres(width: int, height: int, device: torch.device) -> Tensor:
    """(height * width, 2) image positions, row by row."""
    pixels = torch.arange(width * height, device=device)
    return torch.stack([pixels % width, pixels // width], -1) + 0.5


@functools.lru_cache(maxsize=4)
def _lens_nodes(width: int, height: int, projection: Any, *intrinsics: Any) -> np.ndarray:
    """(n, n, 4) for a `Camera.lens`. Undoing distortion is slow, and a picture asks once for each of its parts."""
    fx, fy, cx, cy, distortion = intrinsics
    camera = Camera(np.eye(4), width, height, fx, fy, cx, cy, projection, distortion)
    along = np.linspace(0, 1, 2 if camera.is_rectilinear else _CURVED_NODES[projection])
    origins, directions = camera.rays(np.stack(np.meshgrid(along * width, along * height), -1))
    if projection == "perspective":
        directions = directions / -directions[..., 2:]  # on the plane one unit ahead, where they vary linearly
    return np.pad(origins if projection == "orthographic" else directions, ((0, 0), (0, 0), (0, 1)))
