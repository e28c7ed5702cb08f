"""Taking the worst of a render's noise out of its light, by the passes, which have none.

A place is captured with very few samples, and a block sees each pixel only a few times. It could not average that away.
"""

import numpy as np
import torch
from torch import Tensor

from nerfkiln.scene.views import BRIGHTEST
from nerfkiln.shading.points import HAS_TILT, PLACE_STEPS, Passes
from nerfkiln.shading.poses import NORMAL_ROW

_DARKEST = 0.03  # added to the albedo, since even a black surface has some sheen
_SAME_NORMAL = 0.9  # a cosine
_SAME_DEPTH = 0.03  # of the depth
_ROUNDS = 2  # each mixes a pixel with its eight neighbours
# The steps in a unit of what tells pools apart, beside their place: the direction of the ray, the triangle's normal,
# the sun's shadow, the depth of a crease, and the brightness of what is reflected.
_POOL_STEPS = (2.0, 2.0, 2.0, 3.0, 3.0, 3.0, 2.0, 2.0, 2.0)
_FACTORS = np.random.default_rng(0).integers(1 << 62, size=len(_POOL_STEPS) + 4) | 1  # of a hash


def calmed(colours: np.ndarray, depth: np.ndarray, passes: Passes) -> np.ndarray:
    """(h, w, 4) halves of light, with what arrives at each surface blurred along it. Texture stays sharp, as does
    anything that glows. The passes are (h, w, 4) too."""
    albedo = np.moveaxis(passes.albedo[..., :3], -1, 0).clip(0) + np.float32(_DARKEST)
    arriving = np.ascontiguousarray(np.moveaxis(colours[..., :3], -1, 0), np.float32) / albedo
    is_plain = (depth > 0) & (passes.emission[..., 0] + passes.emission[..., 1] + passes.emission[..., 2] <= 0)
    flows = []
    for one, other in ((np.s_[1:, :], np.s_[:-1, :]), (np.s_[:, 1:], np.s_[:, :-1])):
        facing = np.einsum("hwi,hwi->hw", passes.normals[one][..., :3], passes.normals[other][..., :3])
        is_joined = is_plain[one] & is_plain[other] & (np.abs(depth[one] - depth[other]) < _SAME_DEPTH * depth[one])
        flows.append((one, other, (is_joined & (facing > _SAME_NORMAL)) / np.float32(3)))
    for one, other, weights in flows * _ROUNDS:
        moved = (arriving[:, *one] - arriving[:, *other]) * weights
        arriving[:, *one] -= moved
        arriving[:, *other] += moved
    return np.dstack([*(arriving * albedo).clip(0, np.finfo(np.float16).max), colours[..., 3]]).astype(np.float16)


def pool_light(points: Tensor, poses: Tensor, paints: np.ndarray, sun: np.ndarray, width: float, shift: float) -> None:
    """In place, for packed points on true triangles and their poses. Those that lie alike within a cube of this
    `width`, in sides, share the light that their albedo, their bumps and the sun's shadow do not explain.

    `sun` is the brightest lamp. `shift` moves the cubes, so that their borders do not show.
    """
    halves, cues = points[:, 1:4].float(), poses[:, NORMAL_ROW:].float()
    whole = torch.from_numpy(points[:, 0].numpy().view(np.uint16).astype(np.int32))
    alike = torch.cat([halves[:, 0, :3], cues[:, 0, :3], cues[:, 1:3, 3], cues[:, 3, 1:2]], 1)
    steps = (alike * alike.new_tensor(_POOL_STEPS)).round_()
    cubes = (whole[:, :3] * (1 / (PLACE_STEPS * width)) + shift).floor_()
    keys = torch.cat([steps, cubes], 1).long().numpy() @ _FACTORS[1:] + paints * _FACTORS[0]
    distinct, pools = torch.from_numpy(keys).unique(return_inverse=True)

    towards, sunlight = halves.new_tensor(sun[:3]), halves.new_tensor(sun[3:6])
    bump = (halves[:, 1, :3] @ towards).clamp_(min=0) - (cues[:, 0, :3] @ towards).clamp_(min=0)
    arriving = poses[:, 1, :3].float() + (bump * (1 - cues[:, 1, 3]))[:, None] * sunlight
    expected = (halves[..., 3].square() + _DARKEST) * (arriving.clamp_(min=0) + _DARKEST)
    is_plain = ((whole[:, 3] % HAS_TILT == 0) & (poses[:, 1, 3] == 0))[:, None]  # it neither glows nor is a hole
    both = torch.cat([halves[:, 2, :3], expected], 1) * is_plain
    got, due = both.new_zeros(len(distinct), 6).index_add_(0, pools, both)[pools].split(3, 1)
    points[:, 3, :3] = torch.where(is_plain, expected * got / due, halves[:, 2, :3]).clamp_(max=BRIGHTEST)
