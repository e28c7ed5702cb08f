"""Frames for a viewport: a coarse one at once, finer ones while the view rests, and fresh ones as training goes on."""

import functools
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from nerfkiln import images
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Frame
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.model import Model
from nerfkiln.protocol.layers import NerfInstance, PreviewFrame
from nerfkiln.protocol.messages import GarbledError, Message
from nerfkiln.server import displays
from nerfkiln.server.instances import corners, crop, instance_view, render_instance, with_pixels
from nerfkiln.server.models import Models
from nerfkiln.server.tasks import GO_ON, Slices, Work

_COARSE_SECONDS = 0.025
_SETTLE_SECONDS = 0.1  # a view that has not changed for this long is at rest
_LIVE_SECONDS = 0.25  # what a frame may cost during training
_LIVE_REST = 9  # training then has this many times as long, for each view that watches it
_LEAST_LIVE_REST_SECONDS = 0.25
_GROWTH = 8  # in pixels, from one frame to the next
_MOST_PIXELS = 1 << 22
_SAME_POSE = 1e-3

_COMPARISONS = ("wipe", "error")
_DISPLAYS = ("colour", "depth", "normals", *_COMPARISONS)


@dataclass
class Previews:
    models: Models
    send: Callable[[Message], None]
    watchers: int = 0  # how many views are waiting for training to move on

    def serve(self, request: Message) -> Work:
        layer, display = NerfInstance.from_message(request), request["display"]
        if display not in _DISPLAYS:
            raise GarbledError("a view asks for no known display")
        held_out = _held_out_frame(request["dataset"], layer) if display in _COMPARISONS else None
        if held_out:
            layer = replace(layer, camera=held_out.camera, matrix=np.eye(4), lift=0)
        cost = self.models.ray_cost(self.models.get(layer.model))
        most = min(max(request["pixels"], _GROWTH), _MOST_PIXELS)
        # On a fast device, it is the link and Blender that a first frame must not keep waiting.
        rays, is_first = min(cost.rays_in(_COARSE_SECONDS), most // _GROWTH), True
        while True:
            began, model = time.monotonic(), self.models.get(layer.model)
            camera = layer.camera if held_out else crop(model, layer)
            if camera is None:
                self._send(request, _blank(layer), final=True)
                return {}
            finest = with_pixels(camera, most)
            finest_rays = model.rays_for(instance_view(model, layer, finest)[0])
            is_finest, size = rays >= finest_rays, with_pixels(finest, rays)
            if held_out:
                frame = yield from self._compare(layer, size, display, held_out, is_finest)
            else:
                frame = yield from self._render(layer, size, display, is_finest)
            is_live = layer.model in self.models.changing
            self._send(request, frame, final=is_finest and not is_live)
            if is_finest and not is_live:
                return {}
            if is_first:
                yield _SETTLE_SECONDS
            else:
                yield from self._rest(time.monotonic() - began) if is_live else (GO_ON,)
            is_live, is_first = layer.model in self.models.changing, False
            rays = cost.rays_in(_LIVE_SECONDS) if is_live else _finer(rays, finest_rays)

    def _rest(self, cost: float) -> Slices[None]:
        self.watchers += 1
        try:
            yield max(_LEAST_LIVE_REST_SECONDS, cost * _LIVE_REST * self.watchers)
        finally:
            self.watchers -= 1

    def _render(self, layer: NerfInstance, camera: Camera, display: str, is_finest: bool) -> Slices[PreviewFrame]:
        model = self.models.get(layer.model)
        cost = self.models.ray_cost(model)
        traced = yield from render_instance(model, layer, camera, cost, display == "normals", antialias=is_finest)
        if display == "depth":
            picture = displays.depth_picture(traced, *_depth_range(model, layer))
        else:
            picture = (
                displays.normals_picture(traced) if display == "normals" else model.encoding.to_linear(traced.rgba)
            )
        return PreviewFrame(
            0, False, camera, layer.matrix, picture[None], traced.depth * picture[..., 3].astype(np.float16)
        )

    def _compare(
        self, layer: NerfInstance, camera: Camera, display: str, held_out: Frame, is_finest: bool
    ) -> Slices[PreviewFrame]:
        model = self.models.get(layer.model)
        traced = yield from render_instance(model, layer, camera, self.models.ray_cost(model), antialias=is_finest)
        render = model.encoding.to_display(traced.rgba)
        truth = _read_truth(held_out.image, held_out.image.stat().st_mtime_ns)
        if truth.shape != render.shape:
            truth = images.resize(truth, camera.width, camera.height, nearest=True)
        error = float(np.square(displays.over(render, 1) - displays.over(truth, 1)).mean())
        if display == "wipe":
            pictures = np.stack([displays.wipe_picture(render), displays.wipe_picture(truth)])
        else:
            pictures = displays.error_picture(render, truth)[None]
        return PreviewFrame(0, False, camera, layer.matrix, pictures, traced.depth, -10 * np.log10(max(error, 1e-10)))

    def _send(self, request: Message, frame: PreviewFrame, final: bool) -> None:
        self.send(replace(frame, serial=request["serial"], final=final).to_message(request["id"]))


def _finer(rays: int, finest: int) -> int:
    """The next size. One that would cost nearly as much as the finest is skipped."""
    return finest if 2 * _GROWTH * rays > finest else _GROWTH * rays


def _blank(layer: NerfInstance) -> PreviewFrame:
    nothing = np.zeros((1, 1, 1, 4), np.float32)
    return PreviewFrame(0, True, layer.camera.resized(1, 1), layer.matrix, nothing, nothing[0, ..., 0])


def _depth_range(model: Model, layer: NerfInstance) -> tuple[float, float]:
    depth = layer.camera.project(corners(model, layer))[1]
    return max(float(depth.min()), layer.near), float(depth.max())


def _held_out_frame(dataset: str, layer: NerfInstance) -> Frame:
    if not dataset:
        raise KilnError("This NeRF has no dataset to compare with. Choose one in its panel.")
    frames = read_dataset(Path(dataset)).test
    reach = float(np.ptp([layer.camera.position, *(frame.camera.position for frame in frames)], axis=0).max())
    for frame in frames:
        miss = np.abs(frame.camera.pose - layer.camera.pose)[:3]
        if miss[:, :3].max() < _SAME_POSE and miss[:, 3].max() <= _SAME_POSE * max(reach, 1e-2):
            return frame
    raise KilnError("This camera is not one of the held-out views. Press Next View.")


@functools.lru_cache(maxsize=1)
def _read_truth(path: Path, modified: int) -> np.ndarray:
    return images.read_rgba(path)
