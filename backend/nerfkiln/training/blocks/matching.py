"""Matching the exposure and tint of blocks that learned from different photos, as in Block-NeRF.

Each is matched to the guide, which has seen all of the place, so no error builds up from neighbour to neighbour.
"""

from dataclasses import replace

import numpy as np

from nerfkiln.blocks import Block, Place
from nerfkiln.blocks.layout import within
from nerfkiln.core.cameras import Camera
from nerfkiln.core.view import RayBatch, RenderOptions

_VIEWS, _RAYS_A_VIEW = 24, 512
_FEWEST_RAYS = 64
_OPAQUE = 0.9  # alpha
_LARGEST_GAIN = 2.0


def matched(block: Block, place: Place, cameras: list[Camera]) -> Block:
    """With the gain by which it has the guide's mean colour on its own surfaces, as some of its cameras see them."""
    random, pairs = np.random.default_rng(0), []
    for camera in cameras[:: -(-len(cameras) // _VIEWS)]:
        pairs.append(camera.rays(random.random((_RAYS_A_VIEW, 2)) * (camera.width, camera.height)))
    rays = RayBatch.of(*map(np.concatenate, zip(*pairs, strict=True)))
    rough, fine = (place.parts[digest].cast(rays, RenderOptions()) for digest in (place.layout.guide, block.fine))
    wanted, shown = rough.rgba.cpu().numpy(), fine.rgba.cpu().numpy()
    counts = within(rays.points(rough.surface.cpu().numpy()), block.reach) & (np.minimum(wanted, shown)[:, 3] > _OPAQUE)
    if counts.sum() < _FEWEST_RAYS:
        return replace(block, gain=(1.0, 1.0, 1.0))
    gain = wanted[counts, :3].sum(0, float) / shown[counts, :3].sum(0, float).clip(1e-9)
    return replace(block, gain=tuple(gain.clip(1 / _LARGEST_GAIN, _LARGEST_GAIN).round(4).tolist()))
