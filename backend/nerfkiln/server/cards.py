"""Cards: a layer as a picture and a relief, which Blender's own engines then render with the rest of the scene.

The picture is a premultiplied linear EXR. The relief is a float EXR with one pixel for each vertex of a grid over the
picture: its place in the scene's world in RGB, and in A a weight, which is 0 where there is nothing to show. Under
perspective the weight is the depth, as (u * depth, v * depth, depth) is linear in space: the picture then lands on
the right pixels however a face is tilted.
"""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from scipy import ndimage

from nerfkiln import images
from nerfkiln.core.cameras import Camera
from nerfkiln.core.view import Picture
from nerfkiln.protocol.layers import NerfInstance
from nerfkiln.protocol.messages import Message
from nerfkiln.server.instances import crop, render_instance
from nerfkiln.server.models import Models
from nerfkiln.server.tasks import Work

_MOST_CELLS = 600_000
_FAINTEST = 1 / 512  # alpha


def make_card(request: Message, models: Models, report: Callable[[str, float], None]) -> Work:
    layer = NerfInstance.from_message(request)
    model = models.get(layer.model)
    picture, relief = np.zeros((2, 2, 4), np.float32), np.zeros((2, 2, 4), np.float32)
    if camera := crop(model, layer):
        traced = yield from render_instance(
            model, layer, camera, models.ray_cost(model), report=lambda share: report("Rendering", share)
        )
        picture, relief = model.encoding.to_linear(traced.rgba), _relief(camera, traced, layer)
    images.write_exr(Path(request["colour"]), picture, half=False)
    images.write_exr(Path(request["points"]), relief, half=False)
    return {}


def _relief(camera: Camera, traced: Picture, layer: NerfInstance) -> np.ndarray:
    alpha = traced.rgba[..., 3]
    shown = alpha > _FAINTEST
    if not shown.any():
        return np.zeros((2, 2, 4), np.float32)
    step = math.ceil(math.sqrt(max(shown.sum(), shown.size / 4) / _MOST_CELLS))
    columns = np.linspace(0, camera.width, math.ceil(camera.width / step) + 1)
    rows = np.linspace(0, camera.height, math.ceil(camera.height / step) + 1)
    vertices = np.stack(np.meshgrid(columns, rows), -1)

    # Faint pixels have vague depths, so each takes that of the nearest solid one, unless that is far off.
    solid = alpha > min(0.5, alpha.max() / 2)
    distance, nearest = ndimage.distance_transform_edt(~solid, return_indices=True)
    depth = np.where(shown & (distance > 3), traced.depth, traced.depth[tuple(nearest)])
    at = [vertices[..., 1] - 0.5, vertices[..., 0] - 0.5]
    depth = ndimage.map_coordinates(depth, at, order=1, mode="nearest")
    depth = np.maximum(depth, layer.near + 1e-3 * abs(layer.near))
    needed = ndimage.map_coordinates(ndimage.maximum_filter(shown, 2 * step + 3), at, order=0, mode="nearest")
    weight = np.where(needed, depth if camera.projection == "perspective" else 1, 0)
    return np.concatenate([camera.unproject(vertices, depth), weight[..., None]], -1).astype(np.float32)
