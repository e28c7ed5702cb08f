"""Motion blur within a NeRF, for its billboard. The object's own motion and the camera's are left to Blender.

Where true motion is known, each vertex of the relief is given the path of the surface that it shows, and Blender's
engine blurs it as it would the source. Any other model is drawn several times while the shutter is open.
"""

import numpy as np
from scipy import ndimage

from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import transform_points
from nerfkiln.core.view import Picture
from nerfkiln.datasets.motion import Motion
from nerfkiln.meshing.binding import bind
from nerfkiln.protocol.instances import NerfInstance, Shutter

_EXPOSURES = 8  # pictures of a model without true motion
_RIM = 2  # pixels beyond a limb that move with it. What stretches behind it then has the colour of what it uncovers
_REACH = 0.05  # of the subject's size: fur within it moves with the nearest surface; smoke twice as far, not at all


def exposure_times(shutter: Shutter) -> list[float]:
    """Evenly through the open shutter."""
    first, _, last = shutter.offsets
    offsets = first + (last - first) * (np.arange(_EXPOSURES) + 0.5) / _EXPOSURES
    return np.interp(offsets, shutter.offsets, shutter.times).clip(0, 1).tolist()


def blended(one: Picture, other: Picture, share: float) -> Picture:
    """With that `share` of the other. Each depth counts by its alpha."""
    rgba = (1 - share) * one.rgba + share * other.rgba
    depth = one.depth + (other.depth - one.depth) * share * other.rgba[..., 3] / np.maximum(rgba[..., 3], 1e-12)
    return Picture(rgba, depth, depth)


def relief_paths(
    motion: Motion, instance: NerfInstance, shutter: Shutter, camera: Camera, picture: Picture, relief: np.ndarray
) -> np.ndarray:
    """(2, rows, columns, 3) in the scene's world. After d frames, a vertex has moved by `d * [0] + d ** 2 * [1]`."""
    paths = np.zeros((2, *relief.shape[:2], 3), np.float32)
    is_needed = relief[..., 3] != 0
    now = motion.at(instance.camera.time or 0)
    if not (is_needed.any() and now.shown.any()):
        return paths
    pixels, pixel_of = np.unique(_leading_pixels(picture, relief.shape[:2])[is_needed], return_inverse=True)
    rows, columns = np.divmod(pixels, camera.width)
    points = camera.unproject(np.stack([columns, rows], -1) + 0.5, picture.depth[rows, columns] + instance.lift)
    offsets = transform_points(np.linalg.inv(instance.matrix), points) - motion.origin
    riders = bind(offsets, now.vertices, motion.triangles, now.shown)
    places = riders.places(now.vertices, motion.triangles)
    reach = _REACH * np.ptp(now.vertices, axis=0).max()
    shares = np.clip(2 - np.linalg.norm(offsets - places, axis=1) / reach, 0, 1)
    steps = np.array([riders.places(_vertices(motion, time), motion.triangles) - places for time in shutter.times])
    fit = np.linalg.pinv(np.power.outer(shutter.offsets, [1, 2]))
    terms = np.tensordot(fit, steps * shares[:, None], 1) @ instance.matrix[:3, :3].T
    paths[:, is_needed] = terms[:, pixel_of]
    return paths


def _vertices(motion: Motion, time: float) -> np.ndarray:
    """Beyond either end the motion runs on, as it does in a loop."""
    end = min(max(time, 0), 1)
    vertices = motion.at(end).vertices
    return vertices if time == end else 2 * vertices - motion.at(2 * end - time).vertices


def _leading_pixels(picture: Picture, shape: tuple[int, ...]) -> np.ndarray:
    """For each vertex of a grid over the picture, the flat index of the pixel that it moves with: the nearest to the
    camera of the solid ones about it."""
    alpha = picture.rgba[..., 3]
    height, width = alpha.shape
    nearest = ndimage.distance_transform_edt(
        alpha <= min(0.5, alpha.max() / 2), return_distances=False, return_indices=True
    )
    solid = nearest[0] * width + nearest[1]
    rows, columns = (
        np.linspace(0, size, count).round().astype(int) for size, count in zip(alpha.shape, shape, strict=True)
    )
    leaders = solid[np.ix_(rows.clip(0, height - 1), columns.clip(0, width - 1))]
    for down, across in np.ndindex(2, 2):
        corner = rows - _RIM + down * (2 * _RIM - 1), columns - _RIM + across * (2 * _RIM - 1)
        others = solid[np.ix_(corner[0].clip(0, height - 1), corner[1].clip(0, width - 1))]
        leaders = np.where(picture.depth.take(others) < picture.depth.take(leaders), others, leaders)
    return leaders
