"""A NeRF as a picture on a relief, which Blender's own engines then render with the rest of the scene.

The picture is a premultiplied linear EXR. The relief is a float EXR with one pixel for each vertex of a grid over the
picture: its place in the scene's world in RGB, and in A a weight, which is 0 where there is nothing to show. Under
perspective the weight is the depth, as (u * depth, v * depth, depth) is linear in space: the picture then lands on
the right pixels however a face is tilted.
"""

import math
from pathlib import Path

import numpy as np
from scipy import ndimage

from nerfkiln import images
from nerfkiln.core.cameras import Camera
from nerfkiln.core.view import Picture
from nerfkiln.protocol.messages import Done, MakeBillboard, ShareDone
from nerfkiln.server.instances import crop, render_instance
from nerfkiln.server.models import Models
from nerfkiln.server.tasks import Tell, Work

_MOST_CELLS = 600_000  # that show something. Blender builds the mesh anew for each frame
_LEAST_SHOWN = 1 / 4  # of the picture. Cells that show nothing cost too, until Blender has deleted them
_FAINTEST = 1 / 512  # alpha that rounds to nothing in 8 bits
_FRINGE_PIXELS = 3  # how far a solid pixel lends its depth to faint ones
_CLIP_MARGIN = 1e-3  # of the near clipping depth, so that rounding clips no vertex
_NOTHING = np.zeros((2, 2, 4), np.float32)  # the least that makes a grid


def make_billboard(request: MakeBillboard, models: Models, tell: Tell) -> Work:
    instance = request.instance
    model = models.get(instance.model)
    colour = relief = _NOTHING
    if camera := crop(model, instance):
        cost = models.ray_cost(model)
        picture = yield from render_instance(model, instance, camera, cost, report=lambda share: tell(ShareDone(share)))
        colour = model.encoding.to_linear(picture.rgba)
        relief = _relief(camera, picture, instance.near)
    images.write_exr(Path(request.colour), colour, half=False)
    images.write_exr(Path(request.relief), relief, half=False)
    return Done()


def _relief(camera: Camera, picture: Picture, near: float) -> np.ndarray:
    alpha = picture.rgba[..., 3]
    shown = alpha > _FAINTEST
    if not shown.any():
        return _NOTHING
    step = math.ceil(math.sqrt(max(shown.sum(), _LEAST_SHOWN * shown.size) / _MOST_CELLS))
    columns = np.linspace(0, camera.width, math.ceil(camera.width / step) + 1)
    rows = np.linspace(0, camera.height, math.ceil(camera.height / step) + 1)
    vertices = np.stack(np.meshgrid(columns, rows), -1)

    # Faint pixels have vague depths, so each takes that of the nearest solid one, unless that is far off.
    solid = alpha > min(0.5, alpha.max() / 2)
    distance, nearest = ndimage.distance_transform_edt(~solid, return_indices=True)
    depth = np.where(shown & (distance > _FRINGE_PIXELS), picture.depth, picture.depth[tuple(nearest)])
    at = [vertices[..., 1] - 0.5, vertices[..., 0] - 0.5]
    depth = ndimage.map_coordinates(depth, at, order=1, mode="nearest")
    depth = np.maximum(depth, near + _CLIP_MARGIN * abs(near))
    # A face stays only if all its vertices do, so those within a cell and a pixel of anything shown are kept.
    needed = ndimage.map_coordinates(ndimage.maximum_filter(shown, 2 * step + 3), at, order=0, mode="nearest")
    weight = np.where(needed, depth if camera.projection == "perspective" else 1, 0)
    return np.concatenate([camera.unproject(vertices, depth), weight[..., None]], -1).astype(np.float32)
