"""Sheen: how colour changes towards a surface's outline, as on velvet or under a clear coat.

No fixed colour can hold it, but a material can add it with no lamp: light = colour + sheen * (1 - cos(view angle))².
"""

import numpy as np

from nerfkiln.core.colour import Encoding
from nerfkiln.meshing import triangles
from nerfkiln.meshing.survey import Survey, from_blendable

_SPREADING_ROUNDS = 12  # one vertex's views tell too little, and would take a highlight for sheen
_DOUBT = 0.005  # holds the slope at zero where all views have one angle
_TYPICAL_SLANT = 0.35  # where the slope, which is on the survey's scale, is made to agree in linear light


def fit_sheen(
    survey: Survey, vertices: np.ndarray, normals: np.ndarray, faces: np.ndarray, tolerance: float
) -> np.ndarray:
    """(n, 3) least-squares slope of blendable colour against slant, shared among neighbouring vertices."""
    spread = triangles.diffused(faces, survey.slant_moments(vertices, normals, tolerance), _SPREADING_ROUNDS)
    return spread[:, :3] / (spread[:, 3:] + _DOUBT)


def as_light(facing_colours: np.ndarray, slopes: np.ndarray, encoding: Encoding) -> np.ndarray:
    """(n, 3) linear light to add for each unit of slant, given the blendable colours seen head on."""
    head_on, slanted = (
        encoding.light_of(from_blendable(colours, encoding))
        for colours in (facing_colours, (facing_colours + _TYPICAL_SLANT * slopes).clip(0))
    )
    return (slanted - head_on) / _TYPICAL_SLANT
