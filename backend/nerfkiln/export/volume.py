"""A model's density and colour on a sparse lattice, from which the add-on writes OpenVDB."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from nerfkiln.core.atomic import replacing
from nerfkiln.core.progress import Report, part, silent
from nerfkiln.core.regions import Region
from nerfkiln.export.skin import Skin
from nerfkiln.meshing.extent import Extent, NothingThere, find_extent
from nerfkiln.meshing.mesh import MeshOptions
from nerfkiln.meshing.survey import Survey, from_blendable, to_blendable
from nerfkiln.meshing.triangles import unit
from nerfkiln.model import Model
from nerfkiln.protocol import exchange

_BLOCK = 32
_HALO = 2  # voxels of its neighbours that a block looks at
_VIEWS = 32
_DIRECTIONS = 6  # that a voxel's colour is averaged over
# Optical depth across one voxel. A renderer interpolates density linearly, so more would only swell the surface.
_DENSEST = 2.0
_HARD, _FAINTEST = 1.0, 2e-4
_FINEST_SKIN = 512
_SIGHT_VOXELS = 3  # how far behind the visible surface a voxel still counts as seen


@dataclass(frozen=True, eq=False)
class Block:
    first: np.ndarray  # (3,) index of its lowest voxel
    density: np.ndarray  # (32, 32, 32) per scene unit
    vectors: dict[str, np.ndarray]  # (32, 32, 32, 3) straight linear colour and, on a hard surface, normal and sheen


def write_volume(model: Model, resolution: int, crop: Region | None, path: Path, report: Report = silent) -> None:
    """Voxel (i, j, k) is centred on `origin` + `voxel` * (i, j, k)."""
    extent = find_extent(model, crop, "density")
    voxel = extent.longest / resolution
    model = model.edited([crop]) if crop else model

    @functools.cache
    def skin() -> Skin | None:
        try:
            return Skin(model, MeshOptions(min(resolution, _FINEST_SKIN), crop=crop))
        except NothingThere:
            return None

    blocks = list(_sample_blocks(model, extent, voxel, skin, report))
    arrays = {"origin": extent.low, "voxel": np.array(voxel), "firsts": np.array([block.first for block in blocks])}
    for index, block in enumerate(blocks):
        arrays |= {f"{name}_{index}": values for name, values in {"density": block.density, **block.vectors}.items()}
    with replacing(path) as scratch:
        exchange.write(scratch, arrays)


def _sample_blocks(
    model: Model, extent: Extent, voxel: float, skin: Callable[[], Skin | None], report: Report
) -> Iterator[Block]:
    survey = Survey(model, extent, _VIEWS, extent.longest / 160, part(report, 0, 0.1))
    if survey.most_opaque < 0.05:
        raise NothingThere("density")
    firsts = _BLOCK * np.array(list(np.ndindex(*((extent.high - extent.low) / voxel // _BLOCK + 1).astype(int))))
    core = (slice(_HALO, -_HALO),) * 3
    for done, first in enumerate(firsts):
        report(0.1 + 0.9 * done / len(firsts))
        corner = extent.low + (first - _HALO) * voxel
        held = extent.holds(*(corner[:, None] + np.arange(_BLOCK + 2 * _HALO) * voxel))
        if not held.any():
            continue
        density = np.zeros(held.shape, np.float32)
        density[held] = np.minimum(model.density(corner + np.argwhere(held) * voxel), _DENSEST / voxel)
        density[density < _FAINTEST / voxel] = 0
        # Colour must reach a voxel past the density, or interpolation darkens its edge.
        cells = np.argwhere(ndimage.maximum_filter(density > 0, 3)[core])
        if not len(cells):
            continue
        points, vectors = corner + (cells + _HALO) * voxel, {}
        colours, bare = np.zeros(points.shape, np.float32), np.ones(len(points), bool)
        hard = np.flatnonzero(ndimage.maximum_filter(density > _HARD / voxel, 2 * _HALO + 1)[core][*cells.T])
        if len(hard) and (surface := skin()):
            coat = surface.coat(points[hard])
            coated = hard[coat.rows]
            colours[coated], bare[coated] = coat.colours, False
            vectors = {"normal": _filled(cells[coated], coat.normals), "sheen": _filled(cells[coated], coat.sheen)}
        colours[bare] = _mean_colour(model, survey, points[bare], voxel)
        light = model.encoding.light_of(colours).clip(0)
        yield Block(first, density[core].copy(), {"colour": _filled(cells, light), **vectors})


def _filled(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    block, most = np.zeros((_BLOCK, _BLOCK, _BLOCK, 3), np.float16), np.finfo(np.float16).max
    block[*cells.T] = values.clip(-most, most)
    return block


def _mean_colour(model: Model, survey: Survey, points: np.ndarray, voxel: float) -> np.ndarray:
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
    return from_blendable(total / count, model.encoding)
