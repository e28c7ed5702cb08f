"""Rendering a layer. Its object may be stretched, sheared or mirrored, so the rays move and the model stays."""

import itertools
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.model import Model
from nerfkiln.model.picture import EDGE_RAYS, is_steep
from nerfkiln.protocol.layers import NerfInstance
from nerfkiln.server.tasks import GO_ON, Slices

_SLICE_SECONDS = 0.025
_FEWEST_RAYS = 256
_MOST_RAYS = 1 << 19
_MOST_SUPERSAMPLED_SIDE = 2048
_BOX_MARGIN = 0.05  # of the bounds: a model may reach a little beyond them


@dataclass
class Pace:
    """What a ray has cost lately."""

    seconds_per_ray: float

    def rays_in(self, seconds: float) -> int:
        return max(_FEWEST_RAYS, int(seconds / self.seconds_per_ray))

    def record(self, rays: int, seconds: float) -> None:
        # A geometric mean, so that one slow call, such as the first, is soon forgotten.
        if rays >= _FEWEST_RAYS // 2:
            self.seconds_per_ray = math.sqrt(self.seconds_per_ray * max(seconds, 1e-5) / rays)


@dataclass(frozen=True)
class Traced:
    rgba: np.ndarray  # (h, w, 4) premultiplied model colour
    depth: np.ndarray  # (h, w) as the camera measures it, in scene units; meaningless where alpha is 0
    normals: np.ndarray | None  # (h, w, 3) in the scene's world


def trace(
    model: Model,
    layer: NerfInstance,
    camera: Camera,
    pace: Pace,
    normals: bool = False,
    report: Callable[[float], None] | None = None,
    is_finest: bool = True,
) -> Slices[Traced]:
    """Render `layer` through `camera`, which is its own, a crop of it or that at another size.

    If no finer picture is to follow, its silhouette is smoothed.
    """
    count = camera.width * camera.height
    rgba, depth = np.zeros((count, 4), np.float32), np.zeros(count, np.float32)
    facing = np.zeros((count if normals else 0, 3), np.float32)
    model = model.edited(layer.regions).at(layer.camera.time or 0)
    if camera.projection == "orthographic":
        # A viewport starts these rays hundreds of metres back, which in an unbounded model is behind its sky.
        layer = replace(layer, near=max(layer.near, camera.project(corners(model, layer))[1].min()))
    # Every slice takes rows from all over the picture, so that slices cost alike.
    slices = min(camera.height, math.ceil(count / (1.3 * min(pace.rays_in(_SLICE_SECONDS), _MOST_RAYS))))
    for first in range(slices):
        if report:
            report(first / slices)
        if first:
            yield GO_ON
        began = time.perf_counter()
        rows = np.arange(first, camera.height, slices)
        chosen = (rows[:, None] * camera.width + np.arange(camera.width)).ravel()
        pixels = np.stack([chosen % camera.width, chosen // camera.width], -1) + 0.5
        part = _trace_pixels(model, layer, camera, pixels, normals)
        rgba[chosen], depth[chosen] = part.rgba, part.depth
        if part.normals is not None:
            facing[chosen] = part.normals
        pace.record(len(chosen), time.perf_counter() - began)
    shape = (camera.height, camera.width)
    if is_finest and not normals:
        edges = np.flatnonzero(is_steep(rgba[:, 3].reshape(shape)))
        share = pace.rays_in(_SLICE_SECONDS / 4) // len(EDGE_RAYS)  # all of these rays hit something
        for chosen in np.array_split(edges, range(share, len(edges), share)) if len(edges) else ():
            yield GO_ON
            rgba[chosen], depth[chosen] = _trace_edges(model, layer, camera, chosen)
    return Traced(rgba.reshape(*shape, 4), depth.reshape(shape), facing.reshape(*shape, 3) if normals else None)


def corners(model: Model, layer: NerfInstance) -> np.ndarray:
    """(8, 3) corners, in the scene's world, of a box round the model."""
    low, high = np.asarray(model.bounds, float)
    margin = _BOX_MARGIN * (high - low).max()
    box = np.array(list(itertools.product(*zip(low - margin, high + margin, strict=True))))
    return box @ layer.matrix[:3, :3].T + layer.matrix[:3, 3]


def crop(model: Model, layer: NerfInstance) -> Camera | None:
    """The part of the layer's camera in which the model can appear, if it can."""
    camera = layer.camera
    if model.unbounded or not camera.has_z_depth:
        return camera
    pixels, depth = camera.project(corners(model, layer))
    if depth.max() < layer.near or depth.min() > layer.far:
        return None
    if camera.projection == "perspective" and depth.min() <= 0:
        return camera
    size = (camera.width, camera.height)
    left, top = np.clip(np.floor(pixels.min(0)), 0, size).astype(int).tolist()
    right, bottom = np.clip(np.ceil(pixels.max(0)), 0, size).astype(int).tolist()
    if left >= right or top >= bottom:
        return None
    return replace(camera, width=right - left, height=bottom - top, cx=camera.cx - left, cy=camera.cy - top)


def supersampled(model: Model, layer: NerfInstance, camera: Camera, most: int) -> Camera:
    """A far NeRF has detail finer than the pixels, so it gets up to `most` across each, for Blender to average."""
    to_model = np.linalg.inv(layer.matrix)
    zoom = abs(np.linalg.det(layer.matrix)) ** (1 / 3) if camera.projection == "orthographic" else 1
    across = model.rays_across_a_pixel(replace(camera, pose=to_model @ camera.pose, fx=camera.fx * zoom))
    across = max(across, 2 * bool(model.header.tracer))  # mirrors and glass are sharper than any pixel
    across = max(1, min(across, most, _MOST_SUPERSAMPLED_SIDE // max(camera.width, camera.height)))
    return camera.resized(camera.width * across, camera.height * across)


def with_pixels(camera: Camera, count: int) -> Camera:
    """The same view in about `count` pixels, or `camera` itself if that has no more."""
    scale = math.sqrt(count / (camera.width * camera.height))
    if scale >= 1:
        return camera
    return camera.resized(max(1, round(camera.width * scale)), max(1, round(camera.height * scale)))


def _trace_edges(
    model: Model, layer: NerfInstance, camera: Camera, chosen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    pixels = np.stack([chosen % camera.width, chosen // camera.width], -1)[:, None] + 0.5 + EDGE_RAYS
    found = _trace_pixels(model, layer, camera, pixels.reshape(-1, 2), normals=False)
    rgba, depth = found.rgba.reshape(len(chosen), -1, 4), found.depth.reshape(len(chosen), -1)
    return rgba.mean(1), depth[np.arange(len(chosen)), rgba[..., 3].argmax(1)]


def _trace_pixels(model: Model, layer: NerfInstance, camera: Camera, pixels: np.ndarray, normals: bool) -> Traced:
    origins, directions = camera.rays(pixels)
    depth_per_length = directions @ -camera.pose[:3, 2] if camera.has_z_depth else np.ones(len(pixels))
    start = layer.near
    origins = origins + directions * (start / depth_per_length)[:, None]

    to_model = np.linalg.inv(layer.matrix)
    directions = directions @ to_model[:3, :3].T
    stretch = np.linalg.norm(directions, axis=-1)
    depth_per_length = depth_per_length / stretch  # from here on, lengths are the model's
    picture = model.render_rays(
        origins @ to_model[:3, :3].T + to_model[:3, 3],
        directions / stretch[:, None],
        far=max(layer.far - start, 0) / depth_per_length,
        normals=normals,
    )
    length = np.where(picture.surface > 0, picture.surface, picture.depth)
    facing = None
    if picture.normals is not None:
        facing = picture.normals @ to_model[:3, :3]
        facing /= np.maximum(np.linalg.norm(facing, axis=-1, keepdims=True), 1e-30)
    return Traced(picture.rgba, start + np.maximum(length * depth_per_length - layer.lift, 0), facing)
