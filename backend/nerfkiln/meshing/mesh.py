"""Meshes and point clouds of a model's surface."""

from dataclasses import dataclass, replace

import numpy as np

from nerfkiln.core.progress import Report, part, silent
from nerfkiln.core.regions import Region
from nerfkiln.meshing import texture, triangles
from nerfkiln.meshing.colours import SurfaceColours
from nerfkiln.meshing.denoise import denoised, smoothed
from nerfkiln.meshing.extent import Extent, NothingToExportError, find_extent
from nerfkiln.meshing.fusion import DepthFusion, to_blendable
from nerfkiln.meshing.isosurface import extract_isosurface
from nerfkiln.meshing.simplify import simplified
from nerfkiln.model import Model

_VIEWS = 64  # at most; rendering them is most of the work
_MOST_PIXELS = 640  # across the model in one view, which bounds time and memory
_TEXELS_A_PIXEL = 4  # along a side: a texture holds all sides of the model, and a view only one
# The truncation distance, within which the views' depths are averaged.
_TRUNCATION_VOXELS = 2.5
_LEAST_TRUNCATION = 1 / 160  # of the model's size: its views disagree by about that, however fine the lattice
# A loose part is a floater if its area is below either.
_FLOATER_SHARE = 5e-4  # of the whole area
_FLOATER_VOXELS = 30  # squares of a voxel's side: about a ball three voxels wide
# How much simplification spares a vertex whose colour differs from its neighbours': see `simplified`.
_DETAIL_PER_CONTRAST = 20.0
_MOST_DETAIL = 0.2  # so that noisy colour cannot take the faces that the shape needs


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
    sheen: np.ndarray | None = None  # (n, 3) linear light; see colours.py


def make_mesh(model: Model, options: MeshOptions, report: Report = silent) -> Mesh:
    textured = options.texture_size > 0
    vertices, faces, colours = find_surface(model, options, part(report, 0, 0.5 if textured else 0.85))
    if 0 < options.faces < len(faces):
        detail = 0.0 if textured else _colour_detail(vertices, faces, colours)
        vertices, faces = simplified(vertices, faces, options.faces, detail)
    normals = triangles.vertex_normals(vertices, faces)
    slopes = colours.fit_slopes(vertices, normals, faces) if options.sheen else np.zeros_like(normals)
    mesh = Mesh(vertices, normals, faces, colours.at(vertices, normals, slopes))
    if options.sheen:
        mesh = replace(mesh, sheen=colours.sheen(mesh.colours, slopes))
    if not textured:
        return mesh
    uvs = texture.unwrap(vertices, faces, options.texture_size)
    report(0.85)
    return replace(mesh, uvs=uvs, colours=_baked_texture(mesh, uvs, options.texture_size, colours, slopes))


def make_points(model: Model, count: int, options: MeshOptions, report: Report = silent) -> Mesh:
    """`count` points, spread evenly over the surface."""
    vertices, faces, colours = find_surface(model, options, part(report, 0, 0.9))
    corners, weights = triangles.sample_surface(vertices, faces, count)
    points = triangles.interpolate(vertices, corners, weights)
    normals = triangles.as_normals(triangles.interpolate(triangles.vertex_normals(vertices, faces), corners, weights))
    return Mesh(points, normals, np.empty((0, 3), int), colours.at(points, normals))


def find_surface(model: Model, options: MeshOptions, report: Report) -> tuple[np.ndarray, np.ndarray, SurfaceColours]:
    """The vertices and faces of the clean surface at full resolution, and what colours it."""
    extent = find_extent(model, options.crop)
    voxel = extent.longest / options.resolution
    truncation = max(_TRUNCATION_VOXELS * voxel, _LEAST_TRUNCATION * extent.longest)
    pixels = min(max(options.resolution, options.texture_size / _TEXELS_A_PIXEL), _MOST_PIXELS)
    fusion = DepthFusion(model, extent, _VIEWS, extent.longest / pixels, part(report, 0, 0.6))
    colours = SurfaceColours(fusion, truncation)
    vertices, faces = extract_isosurface(fusion, extent, voxel, truncation, options.crop, part(report, 0.6, 0.95))

    closed = not _is_scenery(model, extent)
    if not closed:
        seen = colours.is_seen(vertices, triangles.vertex_normals(vertices, faces))
        faces = faces[seen[faces].any(1)]
    least_area = max(_FLOATER_SHARE * triangles.face_areas(vertices, faces).sum(), _FLOATER_VOXELS * voxel**2)
    vertices, faces = triangles.without_floaters(vertices, faces, least_area, closed)
    if not len(faces):
        raise NothingToExportError
    return denoised(smoothed(vertices, faces), faces), faces, colours


def _baked_texture(mesh: Mesh, uvs: np.ndarray, size: int, colours: SurfaceColours, slopes: np.ndarray) -> np.ndarray:
    """(size, size, 3). A texel that no view shows takes the colour of the vertices around it."""
    image = np.zeros((size * size, 3), np.float32)
    filled = np.zeros(size * size, bool)
    for texels, faces, weights in texture.covered_texels(uvs, size):
        points, normals, texel_slopes, fallback = (
            triangles.interpolate(values, mesh.faces[faces], weights)
            for values in (mesh.vertices, mesh.normals, slopes, mesh.colours)
        )
        image[texels] = colours.at(points, triangles.as_normals(normals), texel_slopes, fallback)
        filled[texels] = True
    return texture.bleed(image.reshape(size, size, 3), filled.reshape(size, size))


def _colour_detail(vertices: np.ndarray, faces: np.ndarray, colours: SurfaceColours) -> np.ndarray:
    """(n,) where colour changes quickly. Print on a flat wall needs vertices, though the wall's shape does not."""
    values = to_blendable(colours.at(vertices, triangles.vertex_normals(vertices, faces)), colours.fusion.encoding)
    contrast = np.square(triangles.neighbour_mean(len(vertices), faces) @ values - values).sum(1)
    return np.minimum(_DETAIL_PER_CONTRAST * contrast, _MOST_DETAIL)


def _is_scenery(model: Model, extent: Extent) -> bool:
    """Whether most cameras stood in the scene rather than around it. A room or a street has no back to close."""
    within = ((model.viewpoints > extent.low) & (model.viewpoints < extent.high)).all(1)
    return bool(model.unbounded or within.mean() > 0.5)
