"""Reflections that are sharper than harmonics can follow. No file of splats holds them, but a material in Blender does.

A splat's light is multiplied by `1 + share * (surroundings - 1)`, with the surroundings looked up along the reflected
ray, at the splat's blur. They average 1, so without gloss a splat shows what it would under an even sky.
"""

from dataclasses import dataclass, replace

import numpy as np

ALPHAS = (0.012, 0.03, 0.07, 0.16, 0.4, 1.0)  # GGX's, for each blur
BLURS = len(ALPHAS)
# A rough surface mirrors more sharply at a slant: its blur is less by this times 1 - the cosine, down to 0.
GRAZING_SHARPENING = 1.0
MAP_SIZE = 128  # texels along a side


@dataclass(frozen=True, eq=False)
class Gloss:
    """Arrays are float32, and in the cloud's world."""

    normals: np.ndarray  # (n, 3) unit; either side will do
    blurs: np.ndarray  # (n,) head on, from 0 to BLURS - 1
    shares: np.ndarray  # (n, 3) of its red, green and blue that are reflected, from 0 to 1
    surroundings: np.ndarray  # (BLURS, 2, MAP_SIZE, MAP_SIZE, 3) light, along `map_directions`

    def __getitem__(self, chosen: np.ndarray | slice) -> "Gloss":
        return replace(self, normals=self.normals[chosen], blurs=self.blurs[chosen], shares=self.shares[chosen])


def map_directions() -> np.ndarray:
    """(2, MAP_SIZE, MAP_SIZE, 3) above the horizon, then below, by Lambert's equal-area projection.

    Columns run from -1 to 1 in x / sqrt(1 + |z|), and rows in y likewise. The corners lie beyond the horizon.
    """
    x, y = np.meshgrid(*[np.linspace(-1, 1, MAP_SIZE)] * 2)
    height = 1 - x**2 - y**2
    stretch = np.sqrt(1 + height)
    return np.array([np.stack([x * stretch, y * stretch, up * height], -1) for up in (1, -1)])
