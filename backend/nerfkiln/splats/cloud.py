"""A cloud of Gaussian splats: what the method trains, what the files hold, and what Blender is given."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from nerfkiln.splats.gloss import Gloss

# A splat's colour is always an sRGB value. Renderers differ in what they blend.
#   "display"  the values as they are, as 3DGS, web viewers and game engines do. The result goes straight to the screen
#   "linear"   the light that each value stands for, as Blender does. Values may pass 1, and a view transform follows
Blending = Literal["display", "linear"]

ARRAYS = ("positions", "scales", "rotations", "opacities", "harmonics")


@dataclass(frozen=True, eq=False)
class SplatCloud:
    """Arrays are float32, but for positions too far out for that. Lengths are in the units of its world, with Z up.

    Seen along the unit direction d, from the camera to the splat, a splat has the colour
    `max(0.5 + harmonics.basis(d, degree) @ its harmonics, 0)`.
    """

    positions: np.ndarray  # (n, 3)
    scales: np.ndarray  # (n, 3) standard deviations along the splat's own axes; not their logarithms
    rotations: np.ndarray  # (n, 4) unit quaternions w, x, y, z, from those axes to the world's
    opacities: np.ndarray  # (n,) at the centre, from 0 to 1; not logits
    harmonics: np.ndarray  # (n, (degree + 1) ** 2, 3) of red, green and blue; the constant term is first
    blending: Blending = "display"  # what it was trained for
    # Whether it was trained with a pixel filter that dims a splat as much as it widens it. 3DGS's only widens.
    antialiased: bool = False
    gloss: Gloss | None = None  # only for Blender

    def __len__(self) -> int:
        return len(self.positions)

    def __getitem__(self, chosen: np.ndarray | slice) -> "SplatCloud":
        arrays = {name: getattr(self, name)[chosen] for name in ARRAYS}
        return replace(self, **arrays, gloss=self.gloss and self.gloss[chosen])

    @property
    def degree(self) -> int:
        """Of the harmonics, from 0 to 3."""
        return math.isqrt(self.harmonics.shape[1]) - 1
