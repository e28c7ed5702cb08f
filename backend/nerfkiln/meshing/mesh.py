"""Meshes and point clouds of a model's surface, with vertex colours or a baked texture."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import xatlas
from scipy import ndimage
from scipy.spatial import cKDTree

from nerfkiln.core.geometry import Region
from nerfkiln.core.progress import Report, part, silent
from nerfkiln.meshing import triangles
from nerfkiln.meshing.extent import Extent, NothingToExportError, find_extent
from nerfkiln.meshing.floaters import without_floaters
from nerfkiln.meshing.fusion import DepthFusion, SurfaceColours, to_blendable
from nerfkiln.meshing.isosurface import extract_isosurface
from nerfkiln.meshing.simplify import simplified
from nerfkiln.model import Model

_VIEWS = 64  # at most; rendering them is most of the work
_MOST_PIXELS = 640  # across the model in one view, which bounds time and memory
_TEXELS_A_PIXEL = 4  # along a side: a texture holds all sides of the model, and a view only one
# The truncation distance, within which the views' depths are averaged.
_TRUNCATION_VOXELS = 2.5
_LEAST_TRUNCATION = 1 / 160  # of the model's size: its views disagree by about that, however fine the lattice
# How much simplification spares a vertex whose colour differs from its neighbours': see `simplified`.
_DETAIL_PER_CONTRAST = 20.0
_MOST_DETAIL = 0.2  # so that noisy colour cannot take the faces that the shape needs

_GUTTER = 2  # texels around each chart, so that bilinear filtering never reaches another
_FACES_AT_ONCE = 8000  # xatlas takes time by the square of a chart's size, so it is given the mesh in pieces
_TEXELS_AT_ONCE = 1_000_000  # bounds the memory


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
    sheen: np.ndarray | None = None  # (n, 3) linear light; see fusion.py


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
    uvs = unwrap(vertices, faces, options.texture_size)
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
    vertices, faces = without_floaters(vertices, faces, fusion, voxel, truncation, closed)
    if not len(faces):
        raise NothingToExportError
    return triangles.denoised(triangles.smoothed(vertices, faces), faces), faces, colours


def _baked_texture(mesh: Mesh, uvs: np.ndarray, size: int, colours: SurfaceColours, slopes: np.ndarray) -> np.ndarray:
    """(size, size, 3). A texel that no view shows takes the colour of the vertices around it."""
    image = np.zeros((size * size, 3), np.float32)
    filled = np.zeros(size * size, bool)
    for texels, faces, weights in covered_texels(uvs, size):
        points, normals, texel_slopes, fallback = (
            triangles.interpolate(values, mesh.faces[faces], weights)
            for values in (mesh.vertices, mesh.normals, slopes, mesh.colours)
        )
        image[texels] = colours.at(points, triangles.as_normals(normals), texel_slopes, fallback)
        filled[texels] = True
    return padded_texture(image, filled, size)


def padded_texture(image: np.ndarray, filled: np.ndarray, size: int) -> np.ndarray:
    """(size, size, 3) from flat texels. Each empty one takes the nearest colour, so that filtering shows no seams."""
    nearest = ndimage.distance_transform_edt(~filled.reshape(size, size), return_distances=False, return_indices=True)
    return image.reshape(size, size, 3)[tuple(nearest)]


def _colour_detail(vertices: np.ndarray, faces: np.ndarray, colours: SurfaceColours) -> np.ndarray:
    """(n,) where colour changes quickly. Print on a flat wall needs vertices, though the wall's shape does not."""
    values = to_blendable(colours.at(vertices, triangles.vertex_normals(vertices, faces)), colours.fusion.encoding)
    contrast = np.square(triangles.neighbour_mean(len(vertices), faces) @ values - values).sum(1)
    return np.minimum(_DETAIL_PER_CONTRAST * contrast, _MOST_DETAIL)


def _is_scenery(model: Model, extent: Extent) -> bool:
    """Whether most cameras stood in the scene rather than around it. A room or a street has no back to close."""
    within = ((model.viewpoints > extent.low) & (model.viewpoints < extent.high)).all(1)
    return bool(model.unbounded or within.mean() > 0.5)


def unwrap(vertices: np.ndarray, faces: np.ndarray, size: int) -> np.ndarray:
    """(m, 3, 2) coordinates of each face's corners in a square texture of `size` texels, with v upwards."""
    atlas = xatlas.Atlas()
    placed = (vertices - vertices.min(0)) * (triangles.STANDARD_SIZE / np.ptp(vertices, axis=0).max())
    # A k-d tree halves the faces across their longest axis, again and again, and lists them leaf by leaf.
    by_leaf = cKDTree(placed[faces].mean(1), _FACES_AT_ONCE).indices
    leaves = 1 << ((len(faces) - 1) // _FACES_AT_ONCE).bit_length()
    pieces = [np.sort(piece) for piece in np.array_split(by_leaf, leaves)]
    for piece in pieces:
        points, corners = triangles.compact(placed, faces[piece])
        atlas.add_mesh(points.astype(np.float32), corners.astype(np.uint32))
    packing = xatlas.PackOptions()
    packing.resolution = size
    packing.padding = _GUTTER
    atlas.generate(xatlas.ChartOptions(), packing)
    result = np.empty((len(faces), 3, 2), np.float32)
    for index, piece in enumerate(pieces):
        _, corners, uvs = atlas[index]
        result[piece] = uvs[corners]
    return result


def covered_texels(uvs: np.ndarray, size: int) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Batches of (n,) flat texel indices, rows from the top; (n,) their faces; and (n, 3) barycentric weights.

    A face too small to hold a texel's centre claims the texel that it lies in. Those come first, to be overwritten.
    """
    corners = np.stack([uvs[..., 0], 1 - uvs[..., 1]], -1).astype(float) * size - 0.5
    middle = np.rint(corners.mean(1)).astype(int).clip(0, size - 1)
    yield middle[:, 1] * size + middle[:, 0], np.arange(len(uvs)), np.full((len(uvs), 3), 1 / 3)

    # Every texel in a face's bounding box is a candidate. They are numbered through all faces, to be taken in batches.
    low = np.ceil(corners.min(1)).astype(int).clip(0, size - 1)
    span = (np.floor(corners.max(1)).astype(int).clip(0, size - 1) - low + 1).clip(0)
    sides = (corners[:, 1:] - corners[:, :1]).transpose(0, 2, 1)
    proper = np.abs(np.linalg.det(sides)) > 1e-9
    to_weights = np.linalg.inv(np.where(proper[:, None, None], sides, np.eye(2)))
    counts = span.prod(1) * proper
    ends = np.cumsum(counts)
    for start in range(0, ends[-1], _TEXELS_AT_ONCE):
        candidate = np.arange(start, min(start + _TEXELS_AT_ONCE, ends[-1]))
        face = np.searchsorted(ends, candidate, "right")
        row, column = np.divmod(candidate - (ends - counts)[face], span[face, 0])
        texel = low[face] + np.stack([column, row], 1)
        weights = np.einsum("nij,nj->ni", to_weights[face], texel - corners[face, 0])
        weights = np.concatenate([1 - weights.sum(1, keepdims=True), weights], 1)
        inside = weights.min(1) >= -1e-6
        yield texel[inside, 1] * size + texel[inside, 0], face[inside], weights[inside]
