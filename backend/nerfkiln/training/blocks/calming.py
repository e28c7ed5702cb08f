"""Taking the worst of a render's noise out of its light, by the passes, which have none.

A place is captured with very few samples, and a block sees each pixel only a few times. It could not average that away.
"""

import numpy as np

from nerfkiln.shading.points import Passes

_DARKEST = 0.03  # added to the albedo, since even a black surface has some sheen
_SAME_NORMAL = 0.9  # a cosine
_SAME_DEPTH = 0.03  # of the depth
_ROUNDS = 2  # each mixes a pixel with its eight neighbours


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
