"""Surroundings that nobody photographed, and that are learned from what the object reflects."""

import contextlib
from collections.abc import Iterator

import numpy as np
import torch

from nerfkiln.shading.surroundings import BLURS, Surroundings, spread

SIZE = 64  # of the sharpest map. A texel spans 2.5 degrees, and the normals are no better
# The size of each later map, and the radians by which it is blurred from the one before. The first two are the same.
_BLURS = ((64, 0.03), (48, 0.06), (32, 0.12), (16, 0.25), (16, 0.5))
_SHARP_BLURS = BLURS - 2  # those that mirror something. The rest only light a surface
_PRIOR = 0.05  # of the mean texel's evidence: a texel that is hardly seen stays as it is
_LARGEST_CHANGE = 2.5  # a factor, at one time


class LearnedSurroundings(Surroundings):
    """`probe` is the sharpest map itself, with one half over the other. Its mean is 1, as the shader has gains."""

    def __init__(self, probe: np.ndarray, device: torch.device) -> None:
        if probe.shape != (2 * SIZE, SIZE, 3):
            raise ValueError(f"its surroundings are not {SIZE} texels across")
        self.probe = probe.astype(np.float16)
        sizes = [SIZE, *(size for size, _ in _BLURS)]
        *firsts, total = np.cumsum([0] + [2 * size * size for size in sizes]).tolist()
        layouts = list(zip(firsts, sizes, strict=True))
        self.layout = torch.tensor(layouts[:1] + layouts, dtype=torch.int32, device=device)
        self._sharp_texels = firsts[_SHARP_BLURS - 1]
        self.texels = torch.zeros(total, 4, dtype=torch.float16, device=device)
        self.become(self.probe)

    @staticmethod
    def even(device: torch.device) -> "LearnedSurroundings":
        return LearnedSurroundings(np.ones((2 * SIZE, SIZE, 3)), device)

    def become(self, probe: np.ndarray) -> None:
        """In place, since kernels hold on to the texels."""
        self.probe[:] = probe
        maps = [torch.from_numpy(self.probe.astype(np.float32)).view(2, SIZE, SIZE, 3)]
        for size, deviation in _BLURS:
            maps.append(spread(maps[-1], size, deviation))
        self.texels[:, :3] = torch.cat([each.flatten(0, 2) for each in maps]).to(self.texels)

    @contextlib.contextmanager
    def without_sharp_maps(self) -> Iterator[None]:
        kept = self.texels.clone()
        self.texels[: self._sharp_texels] = 0
        try:
            yield
        finally:
            self.texels.copy_(kept)

    def correct(self, directions: np.ndarray, wanted: np.ndarray, found: np.ndarray, blur: int) -> None:
        """Scale each texel by the ratio of the (n, 3) light that is wanted along (n, 3) directions to that which was
        found, as Richardson-Lucy deconvolution does. The evidence is first spread by `blur` texels."""
        texels = texels_of(directions, SIZE)
        sums = np.stack([np.bincount(texels, column, 2 * SIZE * SIZE) for column in (*wanted.T, *found.T)])
        spread_out = own = torch.from_numpy(sums).float().view(-1, 2, SIZE, SIZE)
        for _ in range(max(blur, 1)):
            spread_out = torch.nn.functional.avg_pool2d(spread_out, 3, 1, 1, count_include_pad=False)
        evidence = (spread_out if blur else own + spread_out / 2).flatten(1, 2).permute(1, 2, 0).numpy()
        prior = _PRIOR * evidence[..., 3:].mean() + 1e-20
        change = (evidence[..., :3] + prior) / (evidence[..., 3:] + prior)
        probe = self.probe * change.clip(1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
        self.become(probe / probe.mean())


def texels_of(directions: np.ndarray, size: int) -> np.ndarray:
    """(n,) flat indices in a map of this size, nearest to (n, 3) unit directions."""
    places = directions[:, :2] / np.sqrt(1 + np.abs(directions[:, 2:]))
    columns, rows = np.rint((places + 1) * (size - 1) / 2).astype(int).clip(0, size - 1).T
    return ((directions[:, 2] < 0) * size + rows) * size + columns


def mirrored(directions: np.ndarray, normals: np.ndarray) -> np.ndarray:
    return directions - 2 * (directions * normals).sum(-1, keepdims=True) * normals
