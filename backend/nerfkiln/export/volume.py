"""A model's density and colour on a sparse lattice, from which the add-on writes OpenVDB."""

from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import ndimage

from nerfkiln.core.files import replacing
from nerfkiln.core.geometry import Region, normalised
from nerfkiln.core.progress import Report, part, silent
from nerfkiln.meshing import triangles
from nerfkiln.meshing.extent import Extent, NothingToExportError, find_extent
from nerfkiln.meshing.fusion import DepthFusion, from_blendable, quick_tree, to_blendable
from nerfkiln.meshing.mesh import MeshOptions, find_surface
from nerfkiln.model import Model
from nerfkiln.protocol import exchange

_BLOCK = 32  # voxels along a side. Only blocks that hold something are stored
_HALO = 2  # voxels of its neighbours that a block looks at

# Optical depths across one voxel.
_DENSEST = 2.0  # a renderer interpolates density linearly, so more would only swell the surface
_HARD = 1.0  # most of a ray stops within the voxel, so it is part of a surface
_FAINTEST = 2e-4  # a row of a hundred such voxels would stop 2% of a ray

# Depth maps tell from where a voxel can be seen, for which few and coarse ones will do.
_VIEWS = 32
_VIEW_PIXELS = 160  # across the model
_LEAST_ALPHA = 0.05  # if no pixel of them has more, the model is empty
_SIGHT_VOXELS = 3  # the step in which it is measured how far behind the visible surface a voxel lies
_DIRECTIONS = 6  # at most, that a voxel's colour is averaged over
_FINEST_SURFACE = 512  # the resolution of the mesh that colours hard voxels, which bounds its time and memory


def write_volume(model: Model, resolution: int, crop: Region | None, path: Path, report: Report = silent) -> None:
    """Voxel (i, j, k) is centred on `origin` + `voxel` * (i, j, k). `firsts` holds each block's lowest (i, j, k).

    `crop` only bounds the lattice, and caps the surface. The model must already be cut to it.
    """
    extent = find_extent(model, crop, "density")
    sampler = _BlockSampler(model, extent, resolution, crop, part(report, 0, 0.1))
    counts = ((extent.high - extent.low) / sampler.voxel // _BLOCK + 1).astype(int)
    arrays = {"origin": extent.low, "voxel": np.array(sampler.voxel)}
    firsts: list[np.ndarray] = []
    for done, place in enumerate(np.ndindex(*counts)):
        report(0.1 + 0.9 * done / counts.prod())
        first = _BLOCK * np.array(place)
        if grids := sampler.sample(first):
            arrays |= {f"{name}_{len(firsts)}": grid for name, grid in grids.items()}
            firsts.append(first)
    with replacing(path) as scratch:
        exchange.write(scratch, {**arrays, "firsts": np.array(firsts)})


class _HardSurface:
    """Colours the voxels on a surface as a mesh would be coloured.

    The field's own colours are of no use there: only the layer where rays stop was trained, and it is thinner than a
    voxel.
    """

    def __init__(self, model: Model, options: MeshOptions) -> None:
        self._vertices, faces, self._colours = find_surface(model, options, silent)
        self._normals = triangles.vertex_normals(self._vertices, faces)
        self._slopes = self._colours.fit_slopes(self._vertices, self._normals, faces)
        self._tree = quick_tree(self._vertices)

    def look_up(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Which of (n, 3) points lie near a part that some view shows, and that part's colour, normal and sheen."""
        # A vertex up to a fifth farther than the nearest has the same tangent plane, and is quicker to find.
        gaps, nearest = self._tree.query(points, eps=0.2, distance_upper_bound=2 * self._colours.tolerance)
        rows = np.flatnonzero(np.isfinite(gaps))
        vertices, normals, slopes = (values[nearest[rows]] for values in (self._vertices, self._normals, self._slopes))
        on_surface = points[rows] - normals * ((points[rows] - vertices) * normals).sum(1, keepdims=True)
        colours = self._colours.at(on_surface, normals, slopes, fallback=np.full_like(on_surface, np.nan))
        seen = ~np.isnan(colours[:, 0])
        return rows[seen], colours[seen], normals[seen], self._colours.sheen(colours[seen], slopes[seen])


class _BlockSampler:
    def __init__(self, model: Model, extent: Extent, resolution: int, crop: Region | None, report: Report) -> None:
        self.voxel = extent.longest / resolution
        self._model, self._sampled = model, model.in_voxels(self.voxel)
        self._extent = extent
        self._surface_options = MeshOptions(min(resolution, _FINEST_SURFACE), crop=crop)
        self._fusion = DepthFusion(model, extent, _VIEWS, extent.longest / _VIEW_PIXELS, report)
        if self._fusion.greatest_alpha < _LEAST_ALPHA:
            raise NothingToExportError("density")

    def sample(self, first: np.ndarray) -> dict[str, np.ndarray]:
        """The grids of the block that starts at this (3,) voxel, or none if it is empty.

        Density is for each scene unit, and colour is straight light in Rec.709. A hard surface adds its normal and
        sheen.
        """
        corner = self._extent.low + (first - _HALO) * self.voxel
        held = self._extent.holds(*(corner[:, None] + np.arange(_BLOCK + 2 * _HALO) * self.voxel))
        if not held.any():
            return {}
        density = np.zeros(held.shape, np.float32)
        density[held] = np.minimum(
            self._sampled.density(corner + np.argwhere(held) * self.voxel), _DENSEST / self.voxel
        )
        density[density < _FAINTEST / self.voxel] = 0
        core = (slice(_HALO, -_HALO),) * 3
        # Colour must reach a voxel past the density, or interpolation darkens its edge.
        voxels = np.argwhere(ndimage.maximum_filter(density > 0, 3)[core])
        if not len(voxels):
            return {}

        grids = {"density": density[core].copy()}
        points = corner + (voxels + _HALO) * self.voxel
        colours = np.zeros(points.shape, np.float32)
        is_soft = np.ones(len(points), bool)
        near_hard = np.flatnonzero(ndimage.maximum_filter(density > _HARD / self.voxel, 2 * _HALO + 1)[core][*voxels.T])
        if len(near_hard) and self._surface:
            found, surface_colours, normals, sheen = self._surface.look_up(points[near_hard])
            hard = near_hard[found]
            colours[hard] = surface_colours
            is_soft[hard] = False
            grids |= {"normal": _vector_grid(voxels[hard], normals), "sheen": _vector_grid(voxels[hard], sheen)}
        if is_soft.any():
            colours[is_soft] = self._mean_colour(points[is_soft])
        return grids | {"colour": _vector_grid(voxels, self._model.encoding.light_of(colours))}

    @cached_property
    def _surface(self) -> _HardSurface | None:
        """Made only when a hard voxel is met, so that smoke does not pay for a mesh."""
        try:
            return _HardSurface(self._model, self._surface_options)
        except NothingToExportError:
            return None

    def _mean_colour(self, points: np.ndarray) -> np.ndarray:
        """A voxel has one colour, so average over the directions that it is seen from. Others were never trained."""
        hidden = np.floor(self._fusion.depth_behind(points) / (_SIGHT_VOXELS * self.voxel))
        # Of equally good views the first are taken, which lie far apart.
        best = np.argsort(hidden, axis=1, kind="stable")[:, :_DIRECTIONS]
        asked = np.take_along_axis(hidden, best, 1) <= 1
        asked[:, 0] = True  # A voxel that no view sees takes the least bad one.
        repeated, colours = points.repeat(asked.sum(1), 0), np.zeros((*asked.shape, 3), np.float32)
        colours[asked] = self._sampled.query(repeated, normalised(repeated - self._fusion.eyes[best[asked]]))[1]
        total = to_blendable(colours, self._model.encoding).sum(1)
        return from_blendable(total / asked.sum(1, keepdims=True), self._model.encoding)


def _vector_grid(voxels: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A block of half floats, with (n, 3) values at (n, 3) indices and zeros elsewhere."""
    grid = np.zeros((_BLOCK, _BLOCK, _BLOCK, 3), np.float16)
    most = np.finfo(np.float16).max
    grid[*voxels.T] = values.clip(-most, most)
    return grid
