"""Meshes and point clouds of a model's surface."""

from dataclasses import dataclass

import numpy as np

from nerfkiln.core.progress import Report, part, silent
from nerfkiln.core.regions import Region
from nerfkiln.meshing import isosurface, sheen, texture, triangles
from nerfkiln.meshing.denoise import denoised
from nerfkiln.meshing.extent import Extent, NothingThere, find_extent
from nerfkiln.meshing.simplify import simplified
from nerfkiln.meshing.survey import Survey, to_blendable
from nerfkiln.model import Model

_VIEWS = 64
_BAND_VOXELS = 2.5
_FINEST_BAND = 1 / 160  # of the model's size: its views disagree by about that, however fine the lattice
_LEAST_PART = 5e-4  # of the whole area: anything smaller is a floater
_SMOOTHING_ROUNDS = 3
_COLOUR_WEIGHT = 20.0


@dataclass(frozen=True)
class MeshOptions:
    resolution: int = 256  # voxels along the longest side
    faces: int = 100_000  # at most; 0 keeps them all
    texture_size: int = 0  # 0 colours the vertices instead
    crop: Region | None = None  # a box
    sheen: bool = False  # fit it, and colour the mesh as it is seen head on


@dataclass(frozen=True, eq=False)
class Mesh:
    """In world coordinates and straight model colour. A point cloud has no faces."""

    vertices: np.ndarray  # (n, 3)
    normals: np.ndarray  # (n, 3)
    faces: np.ndarray  # (m, 3)
    colours: np.ndarray  # (n, 3) at the vertices or, with `uvs`, a (size, size, 3) texture with rows from the top
    uvs: np.ndarray | None = None  # (m, 3, 2), v upwards
    sheen: np.ndarray | None = None  # (n, 3) linear light; see sheen.py


def make_mesh(model: Model, options: MeshOptions, report: Report = silent) -> Mesh:
    textured = options.texture_size > 0
    survey, band, vertices, faces = find_surface(model, options, part(report, 0, 0.5 if textured else 0.85))
    if 0 < options.faces < len(faces):
        detail = 0.0 if textured else _colour_detail(model, survey, band, vertices, faces)
        vertices, faces = simplified(vertices, faces, options.faces, detail)
    normals = triangles.vertex_normals(vertices, faces)
    slopes = sheen.fit_sheen(survey, vertices, normals, faces, band) if options.sheen else np.zeros_like(normals)
    colours = survey.colours(vertices, normals, band, slopes=slopes)
    light = sheen.as_light(to_blendable(colours, model.encoding), slopes, model.encoding) if options.sheen else None
    if not textured:
        return Mesh(vertices, normals, faces, colours, sheen=light)

    size = options.texture_size
    uvs = texture.unwrap(vertices, faces, size)
    report(0.85)
    image, filled = np.zeros((size * size, 3), np.float32), np.zeros(size * size, bool)
    for texels, face, weights in texture.covered_texels(uvs, size):
        points, facing, guess, slope = (
            triangles.blend(values, faces[face], weights) for values in (vertices, normals, colours, slopes)
        )
        image[texels], filled[texels] = survey.colours(points, triangles.unit(facing), band, guess, slope), True
    image = texture.bleed(image.reshape(size, size, 3), filled.reshape(size, size))
    return Mesh(vertices, normals, faces, image, uvs, light)


def make_points(model: Model, count: int, options: MeshOptions, report: Report = silent) -> Mesh:
    """`count` points, spread evenly over the surface."""
    survey, band, vertices, faces = find_surface(model, options, part(report, 0, 0.9))
    corners, weights = triangles.scatter(vertices, faces, count)
    points = triangles.blend(vertices, corners, weights)
    normals = triangles.unit(triangles.blend(triangles.vertex_normals(vertices, faces), corners, weights))
    return Mesh(points, normals, np.empty((0, 3), int), survey.colours(points, normals, band))


def find_surface(model: Model, options: MeshOptions, report: Report) -> tuple[Survey, float, np.ndarray, np.ndarray]:
    """The survey, the distance within which its views agree, and the clean surface at full resolution."""
    extent = find_extent(model, options.crop)
    voxel = extent.longest / options.resolution
    band = max(_BAND_VOXELS * voxel, _FINEST_BAND * extent.longest)
    pixels = min(max(options.resolution, options.texture_size / 4), 640)
    survey = Survey(model, extent, _VIEWS, extent.longest / pixels, part(report, 0, 0.6))
    vertices, faces = isosurface.extract(survey, extent, voxel, band, options.crop, part(report, 0.6, 0.95))

    closed = not _is_scenery(model, extent)
    if not closed:
        seen = survey.sees(vertices, triangles.vertex_normals(vertices, faces), band)
        faces = faces[seen[faces].any(1)]
    area = np.linalg.norm(triangles.area_vectors(vertices, faces), axis=1).sum()
    vertices, faces = triangles.without_debris(vertices, faces, max(_LEAST_PART * area, 30 * voxel**2), closed)
    if not len(faces):
        raise NothingThere
    return survey, band, denoised(triangles.smoothed(vertices, faces, _SMOOTHING_ROUNDS), faces), faces


def _colour_detail(model: Model, survey: Survey, band: float, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Where colour changes quickly. Print on a flat wall needs vertices, though the wall's shape does not."""
    colours = to_blendable(survey.colours(vertices, triangles.vertex_normals(vertices, faces), band), model.encoding)
    return np.minimum(_COLOUR_WEIGHT * triangles.contrast(faces, colours), 0.2)


def _is_scenery(model: Model, extent: Extent) -> bool:
    """Whether cameras stood in the scene rather than around it. A room or a street has no back to close."""
    within = ((model.viewpoints > extent.low) & (model.viewpoints < extent.high)).all(1)
    return bool(model.unbounded or within.mean() > 0.5)
