"""The light round the subject, blurred as surfaces of each roughness reflect it (Karis 2013).

A *map* is (2, size, size, 3) light: the directions above the horizon, then those below. Each half is Lambert's
equal-area projection about the vertical, and its outermost texels lie at -1 and 1, where the horizon touches them.
"""

import copy
import functools
import math

import numpy as np
import torch
from torch import Tensor

from nerfkiln.datasets.optics import look_up_probe
from nerfkiln.scene.views import BRIGHTEST

# GGX's alpha for each blur. At 1 its lobe is the cosine's, so the last also lights matte surfaces.
_ALPHAS = (0.0, 0.012, 0.03, 0.07, 0.16, 0.4, 1.0)
BLURS = len(_ALPHAS)
MAP_SIZES = (256, 128, 96, 48, 32, 16, 16)  # a few texels across each lobe
_FINEST_BLUR = 0.008  # radians: the standard deviation of the first Gaussian. Each later one has twice as much
_GAUSSIAN_SIZES = (256, 256, 128, 64, 32, 16, 16, 16)
_TAPS = 12


class Surroundings:
    """`probe` is as a dataset holds it, after exposure."""

    def __init__(self, probe: np.ndarray, device: torch.device) -> None:
        self.probe = probe
        maps = [torch.nn.functional.pad(each, (0, 1)).flatten(0, 2) for each in _blurred(probe)]
        self.texels = torch.cat(maps).clamp(0, BRIGHTEST).half().to(device)  # (n, 4): the maps, one after another
        firsts = np.cumsum([0] + [len(each) for each in maps[:-1]])
        self.layout = torch.tensor(list(zip(firsts, MAP_SIZES, strict=True)), dtype=torch.int32, device=device)

    def softened(self) -> "Surroundings":
        """As much light, but no surface reflects it more sharply than the last blur but one."""
        soft = copy.copy(self)
        soft.layout = self.layout[[max(blur, BLURS - 2) for blur in range(BLURS)]]
        return soft

    def light(self, directions: Tensor, blurs: Tensor) -> Tensor:
        """(n, 3) along (n, 3) unit directions, at (n,) blurs from 0 to BLURS - 1."""
        lower = blurs.detach().long().clamp(max=BLURS - 2)
        sharper, softer = (_look_up(self.texels, self.layout[each], directions) for each in (lower, lower + 1))
        return sharper.lerp(softer, (blurs - lower)[:, None])[:, :3]


def blur_of(alphas: np.ndarray) -> np.ndarray:
    """The blur that stands for each of GGX's alphas."""
    return np.interp(alphas, _ALPHAS, range(BLURS))


def _look_up(texels: Tensor, layouts: Tensor, directions: Tensor) -> Tensor:
    """Bilinearly. `layouts` (n, 2) has the first texel and the size of each direction's map."""
    first, size = layouts.T
    height = directions[:, 2]
    places = (directions[:, :2] * (1 + height.abs()[:, None]).rsqrt() + 1) * (size[:, None] - 1) / 2
    cells = places.detach().long().clamp(min=0).minimum(size[:, None] - 2)
    across, down = (places - cells).T[..., None]
    row = first + ((height < 0) * size + cells[:, 1]) * size + cells[:, 0]
    upper, lower = (texels[at].float().lerp(texels[at + 1].float(), across) for at in (row, row + size))
    return upper.lerp(lower, down)


@functools.cache
def _directions(size: int) -> Tensor:
    """(2 * size * size, 3) of a map's texels. Its corners lie beyond the horizon."""
    down, across = torch.meshgrid(*[torch.linspace(-1, 1, size, device="cpu")] * 2, indexing="ij")
    height = 1 - across**2 - down**2
    stretch = (1 + height).clamp(min=0).sqrt()
    return torch.stack([torch.stack([across * stretch, down * stretch, up * height], -1) for up in (1, -1)]).view(-1, 3)


def _resampled(light: Tensor, directions: Tensor) -> Tensor:
    """What `_look_up` gives for one map, several times faster."""
    height = directions[:, 2]
    places = directions[:, :2] * (1 + height.abs()[:, None]).rsqrt()
    both = light.permute(0, 3, 1, 2).flatten(0, 1)[None]
    found = torch.nn.functional.grid_sample(both, places[None, None], padding_mode="border", align_corners=True)[
        0, :, 0
    ]
    return torch.where(height < 0, found[3:], found[:3]).T


def _blurred(probe: np.ndarray) -> list[Tensor]:
    """A GGX lobe has a narrow peak and a long tail, so it is summed from Gaussians of all widths."""
    size = _GAUSSIAN_SIZES[0]
    sharp = look_up_probe(probe.astype(np.float32), _directions(size).numpy())
    gaussians = [torch.from_numpy(sharp.astype(np.float32)).view(2, size, size, 3)]
    for index, size in enumerate(_GAUSSIAN_SIZES[1:]):
        gaussians.append(spread(gaussians[-1], size, _FINEST_BLUR * 2**index * 3**0.5))
    # Each Gaussian stands for the part of a lobe that lies up to this far from its axis.
    reach = np.minimum(_FINEST_BLUR * 2.0 ** np.arange(1, len(gaussians) + 1), math.pi / 2)
    maps = [gaussians[0]]
    for alpha, size in zip(_ALPHAS[1:], MAP_SIZES[1:], strict=True):
        slopes = np.tan(reach / 2) ** 2
        within = slopes / (alpha**2 + slopes)
        shares = np.diff(within / within[-1], prepend=0)
        # A Gaussian too narrow for this map's texels would lose small lamps between them.
        narrowest = next(index for index, each in enumerate(_GAUSSIAN_SIZES) if each <= 2 * size)
        parts = (_resampled(gaussians[max(index, narrowest)], _directions(size)) for index in range(len(shares)))
        maps.append(torch.stack([share * part for share, part in zip(shares, parts, strict=True)]).sum(0))
        maps[-1] = maps[-1].view(2, size, size, 3)
    return maps


def spread(light: Tensor, size: int, deviation: float) -> Tensor:
    """A map of `size`, blurred by taps on a spiral whose radii are those of a Gaussian. `deviation` is in radians."""
    directions = _directions(size)
    # The vertical would be no guide at the poles, where a texel may lie exactly. This one meets none.
    across = torch.nn.functional.normalize(directions.cross(directions.new_tensor([[0.31, 0.53, 0.79]]), -1), dim=-1)
    along, total = directions.cross(across, -1), torch.zeros_like(directions)
    for tap in range(_TAPS):
        radius, turn = deviation * math.sqrt(-2 * math.log(1 - (tap + 0.5) / _TAPS)), tap * math.pi * (3 - 5**0.5)
        aside = math.cos(turn) * across + math.sin(turn) * along
        total += _resampled(light, math.cos(radius) * directions + math.sin(radius) * aside)
    return (total / _TAPS).view(2, size, size, 3)
