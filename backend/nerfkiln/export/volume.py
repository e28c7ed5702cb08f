"""A model's density and colour on a sparse lattice, from which the add-on writes OpenVDB."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from nerfkiln.export.extent import Extent, NothingThere, find_extent
from nerfkiln.export.progress import Report, part, silent
from nerfkiln.export.survey import Survey, from_blendable, to_blendable
from nerfkiln.export.triangles import unit
from nerfkiln.formats import handover
from nerfkiln.formats.atomic import replacing
from nerfkiln.formats.regions import Region
from nerfkiln.model import Model

_BLOCK = 32
_VIEWS = 32
_DIRECTIONS = 6  # that a voxel's colour is averaged over
# Optical depth across one voxel. A renderer interpolates density linearly, so more would only swell the surface.
_DENSEST = 2.0
_FAINTEST = 2e-4
_SIGHT_VOXELS = 3  # how far behind the visible surface a voxel still counts as seen


@dataclass(frozen=True, eq=False)
class Block:
    first: np.ndarray  # (3,) index of its lowest voxel
    density: np.ndarray  # (32, 32, 32) per scene unit
    colour: np.ndarray  # (32, 32, 32, 3) straight linear light


def write_volume(model: Model, resolution: int, crop: Region | None, path: Path, report: Report = silent) -> None:
    """Voxel (i, j, k) is centred on `origin` + `voxel` * (i, j, k)."""
    extent = find_extent(model, crop, "density")
    voxel = extent.longest / resolution
    blocks = list(sample_blocks(model.edited([crop]) if crop else model, extent, voxel, report))
    arrays = {"origin": extent.low, "voxel": np.array(voxel), "firsts": np.array([block.first for block in blocks])}
    for index, block in enumerate(blocks):
        arrays |= {f"density_{index}": block.density, f"colour_{index}": block.colour}
    with replacing(path) as scratch:
        handover.write(scratch, arrays)


def sample_blocks(model: Model, extent: Extent, voxel: float, report: Report = silent) -> Iterator[Block]:
    survey = Survey(model, extent, _VIEWS, extent.longest / 160, part(report, 0, 0.1))
    if survey.most_opaque < 0.05:
        raise NothingThere("density")
    firsts = _BLOCK * np.array(list(np.ndindex(*((extent.high - extent.low) / voxel // _BLOCK + 1).astype(int))))
    core = (slice(1, -1),) * 3
    for done, first in enumerate(firsts):
        report(0.1 + 0.9 * done / len(firsts))
        # One voxel of each neighbour too: colour must reach past the density, or interpolation darkens its edge.
        corner = extent.low + (first - 1) * voxel
        held = extent.holds(*(corner[:, None] + np.arange(_BLOCK + 2) * voxel))
        if not held.any():
            continue
        density = np.zeros(held.shape, np.float32)
        density[held] = np.minimum(model.density(corner + np.argwhere(held) * voxel), _DENSEST / voxel)
        density[density < _FAINTEST / voxel] = 0
        coloured = ndimage.maximum_filter(density > 0, 3)[core]
        if coloured.any():
            colour = np.zeros((*coloured.shape, 3), np.float16)
            colour[coloured] = _mean_light(model, survey, corner + (np.argwhere(coloured) + 1) * voxel, voxel)
            yield Block(first, density[core].copy(), colour)


def _mean_light(model: Model, survey: Survey, points: np.ndarray, voxel: float) -> np.ndarray:
    """A voxel has one colour, so average those of the directions that it is seen from. Others were never trained."""
    hidden = np.floor(survey.depth_behind(points) / (_SIGHT_VOXELS * voxel))
    # Of equally good views the first are taken, which lie far apart.
    best = np.argsort(hidden, axis=1, kind="stable")[:, :_DIRECTIONS]
    hidden = np.take_along_axis(hidden, best, 1)
    total, count = np.zeros((len(points), 3), np.float32), np.zeros((len(points), 1), np.float32)
    for rank in range(best.shape[1]):
        asked = (hidden[:, rank] <= 1) | (rank == 0)
        if asked.any():
            _, colour = model.query(points[asked], unit(points[asked] - survey.eyes[best[asked, rank]]))
            total[asked] += to_blendable(colour, model.encoding)
            count[asked] += 1
    colour = from_blendable(total / count, model.encoding)
    return model.encoding.to_linear(np.hstack([colour, np.ones_like(count)]))[:, :3].clip(0, np.finfo(np.float16).max)
