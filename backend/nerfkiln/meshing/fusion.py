"""Depth fusion: depth and colour maps of a model, rendered from all sides, and what they say together of any point.

Density alone does not tell where a surface is: its level differs from place to place, and nothing trains the inside.
Rendered depth is what training did constrain, so it is fused as a scanner's would be (Curless and Levoy 1996).

Sheen is how colour changes towards a surface's outline, as on velvet or under a clear coat. No fixed colour can hold
it, but a material can add it with no lamp: light = colour + sheen * slant, where slant = (1 - cos(view angle))².
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from nerfkiln.blocks import Place
from nerfkiln.compute.warp import launch, struct_of, wp
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.colour import Encoding
from nerfkiln.core.geometry import farthest_points
from nerfkiln.core.progress import Report, silent
from nerfkiln.meshing import fusion_kernels as kernels
from nerfkiln.meshing import triangles
from nerfkiln.meshing.extent import SOLID_ALPHA, Extent, NothingToExportError, slopes_from
from nerfkiln.model import Model

_WIDEST_SLOPE = 1.2  # tangent of the largest half-angle of one picture; a wider one spends its pixels on its rim
_MARGIN_PIXELS = 3  # around the subject, so that its outline has neighbours to interpolate with
_CUBE_MAP_DISTANCE = 0.35  # of the model's size: how far from a camera inside the scene a surface is taken to be
# A bulky subject fills its pictures, and more of them would only show the same surface again. So after the fewest
# viewpoints, more are added only while the pixels stay within a budget: this share of the model's size squared, a view.
_MEAN_PICTURE_AREA = 0.7
_FEWEST_VIEWPOINTS = 28
# A place's streets and rooms are seen only from within them, so it takes many small pictures.
_EYES_A_BLOCK, _MOST_EYES = 12, 160
_PLACE_DISTANCE, _LEAST_FOCAL = 0.2, 16  # as `_CUBE_MAP_DISTANCE`, of a block's size; pixels

_LEAST_RUNS_A_THREAD = 8  # fewer cost less than handing them over does
_UNSEEN_VOTE = np.array([-1e-6, 1e-6], np.float32)  # "inside", with a weight that any view outvotes
_LEAST_ALPHA = 0.25  # that colour is divided by. A pixel with a surface has at least twice as much
_SOLID_SPREAD = 2.5  # pixel widths between a ray's mean depth and its surface. More, and much of it has gone on
_BLEND_TOE = 0.25  # of displayed white: light below it is averaged about linearly, and brighter light as its logarithm

_LEAST_WEIGHT = 1e-3  # of all views together; with less, a point was only grazed and counts as unseen
_MOST_DONORS = 300_000  # seen points that lend their colour to unseen ones; more would only slow the search
_SHEEN_DIFFUSION_ROUNDS = 12  # one vertex's views tell too little, and would take a highlight for sheen
_SHEEN_RIDGE = 0.005  # of the regression: it holds the slope at zero where all views have one angle
_TYPICAL_SLANT = 0.35  # about 66 degrees. A straight line in blendable colour is curved in light; they agree here


class DepthFusion:
    """Points and lengths go in and out in world units. Inside, the model's box is of unit size, for float32's sake."""

    def __init__(self, model: Model, extent: Extent, views: int, pixel_size: float, report: Report = silent) -> None:
        """Render from up to `views` viewpoints, with pixels that are about `pixel_size` wide at the model."""
        if isinstance(place := model.representation, Place):
            self.cameras = _place_cameras(place, model.viewpoints, extent, views, pixel_size)
        else:
            self.cameras = _fusion_cameras(model.viewpoints, extent, views, pixel_size)
        if not self.cameras:
            raise NothingToExportError
        self.eyes = np.array([camera.position for camera in self.cameras])
        self.pixel_size = pixel_size
        self.encoding = model.encoding
        self.greatest_alpha = 0.0
        self._threads = model.runtime.threads
        self._origin = extent.centre
        self._unit = extent.longest
        self._maps = []
        self._solid = []  # for each view, the pixels whose rays end wholly at their surface
        for camera in self.cameras:
            picture = model.render_view(replace(model.view(camera, voxel_size=pixel_size), antialias=False))
            self.greatest_alpha = max(self.greatest_alpha, float(picture.rgba[..., 3].max()))
            self._maps.append(self._depth_map(camera, picture.surface, picture.rgba))
            is_abrupt = np.abs(picture.depth - picture.surface) < _SOLID_SPREAD * pixel_size
            self._solid.append((picture.rgba[..., 3] > SOLID_ALPHA) & is_abrupt)
            report(len(self._maps) / len(self.cameras))
        self._map_array = wp.array(self._maps, kernels.DepthMap, device="cpu")  # the list keeps their pixels alive

    def surface_points(self, stride: int) -> Iterator[np.ndarray]:
        """For each view, the (n, 3) points that every `stride`-th pixel shows."""
        for camera, depth_map in zip(self.cameras, self._maps, strict=True):
            depth = depth_map.depth.numpy()[::stride, ::stride]
            hit = depth < kernels.FAR
            yield camera.unproject(stride * np.argwhere(hit)[:, ::-1] + 0.5, depth[hit] * self._unit)

    def sightings(self, points: np.ndarray, tolerance: float) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """For each view, (n,) which points it shows as solid, and (n,) to which it sees, solid or not."""
        for camera, depth_map, solid in zip(self.cameras, self._maps, self._solid, strict=True):
            places, depths = camera.project(points)
            size = np.array([camera.width, camera.height])
            in_frame = (depths > 0) & ((places >= 0) & (places < size)).all(1)
            columns, rows = places.clip(0, size - 1).astype(int).T
            beyond = depth_map.depth.numpy()[rows, columns] * self._unit - depths
            clear = in_frame & (beyond > -tolerance)
            yield clear & (beyond < tolerance) & solid[rows, columns], clear

    def signed_distance(self, points: np.ndarray, truncation: float) -> np.ndarray:
        """(n,) distance to the surface as a share of `truncation`, from -1 inside to 1 outside."""
        votes = np.tile(_UNSEEN_VOTE, (len(points), 1))
        self._launch(kernels.signed_distance, points, truncation / self._unit, votes)
        return votes[:, 0] / votes[:, 1]

    def depth_behind(self, points: np.ndarray) -> np.ndarray:
        """(n, views) how far behind the visible surface each point is: 0 if in plain sight, huge if out of frame."""
        result = np.full((len(points), len(self.cameras)), kernels.FAR, np.float32)
        self._launch(kernels.depth_behind, points, result)
        return result * np.float32(self._unit)

    def colour_sums(self, points: np.ndarray, normals: np.ndarray, tolerance: float) -> np.ndarray:
        """(3, n, 4): blendable colour and 1, times the powers 0 to 2 of slant. They are summed over the views that show
        each point from its front and within `tolerance`, weighted by the view's cosine."""
        sums, normals = np.zeros((len(points), 3, 4), np.float32), np.ascontiguousarray(normals, np.float32)
        self._launch(kernels.colour_sums, points, normals, tolerance / self._unit, sums)
        return sums.swapaxes(0, 1)

    def _local(self, points: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray((points - self._origin) / self._unit, np.float32)

    def _depth_map(self, camera: Camera, surface: np.ndarray, rgba: np.ndarray) -> Any:
        hit = surface > 0
        depth = np.where(hit, surface / self._unit, kernels.FAR).astype(np.float32)
        colour, shown = np.zeros((*hit.shape, 3), np.float16), rgba[hit]
        colour[hit] = to_blendable(shown[:, :3] / shown[:, 3:].clip(_LEAST_ALPHA), self.encoding)
        # The kernels interpolate between pixels, which is simplest with their centres on whole numbers.
        projection = wp.mat33(replace(camera, cx=camera.cx - 0.5, cy=camera.cy - 0.5).matrix(self._origin)[:, :3])
        eye = wp.vec3(self._local(camera.position))
        return struct_of(kernels.DepthMap, projection=projection, eye=eye, focal=camera.fx, depth=depth, colour=colour)

    def _launch(self, kernel: Any, points: np.ndarray, *rest: Any) -> None:
        arguments = [self._map_array, self._local(points), *rest]
        launch(kernel, -(-len(points) // kernels.RUN), arguments, self._threads, least=_LEAST_RUNS_A_THREAD)


@dataclass(frozen=True, eq=False)
class SurfaceColours:
    """The mean of the views that show a point. Arrays are (n, 3). A slope is of blendable colour against slant."""

    fusion: DepthFusion
    tolerance: float  # how far a view's surface may lie from a point, for that view to show the point

    def is_seen(self, points: np.ndarray, normals: np.ndarray) -> np.ndarray:
        """(n,) whether any view shows each point."""
        return self.fusion.colour_sums(points, normals, self.tolerance)[0][:, 3] > 0

    def at(
        self,
        points: np.ndarray,
        normals: np.ndarray,
        slopes: np.ndarray | float = 0.0,
        fallback: np.ndarray | None = None,
    ) -> np.ndarray:
        """Model colour: the mean over all angles or, given the sheen's `slopes`, as it is seen head on.

        A point that no view shows takes its row of `fallback`, or else the colour of the nearest one that is shown.
        """
        sums, by_slant, _ = self.fusion.colour_sums(points, normals, self.tolerance)
        sums[:, :3] = (sums[:, :3] - slopes * by_slant[:, 3:]).clip(0)
        seen = sums[:, 3] > _LEAST_WEIGHT
        if fallback is None and not seen.all():
            if not seen.any():
                raise NothingToExportError
            donors = np.flatnonzero(seen)[:: 1 + seen.sum() // _MOST_DONORS]
            _, nearest = quick_tree(points[donors]).query(points[~seen], eps=1)  # roughly the nearest will do
            sums[~seen] = sums[donors[nearest]]
        mean = from_blendable(sums[:, :3] / sums[:, 3:].clip(_LEAST_WEIGHT), self.fusion.encoding)
        return mean if fallback is None else np.where(seen[:, None], mean, fallback)

    def fit_slopes(self, vertices: np.ndarray, normals: np.ndarray, faces: np.ndarray) -> np.ndarray:
        """By least squares over the views, of each vertex together with its neighbours."""
        sums, by_slant, by_slant_squared = self.fusion.colour_sums(vertices, normals, self.tolerance)
        mean_slant = by_slant[:, 3:] / sums[:, 3:].clip(1e-6)
        covariance = by_slant[:, :3] - mean_slant * sums[:, :3]
        variance = by_slant_squared[:, 3:] - mean_slant * by_slant[:, 3:]
        moments = np.column_stack([covariance, variance])
        neighbour_mean = triangles.neighbour_mean(len(vertices), faces)
        for _ in range(_SHEEN_DIFFUSION_ROUNDS):
            moments = neighbour_mean @ moments
        return moments[:, :3] / (moments[:, 3:] + _SHEEN_RIDGE)

    def sheen(self, head_on: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """The linear light to add for each unit of slant, to points of this model colour."""
        encoding = self.fusion.encoding
        blendable = to_blendable(head_on, encoding)
        plain, slanted = (
            encoding.light_of(from_blendable(colours, encoding))
            for colours in (blendable, (blendable + _TYPICAL_SLANT * slopes).clip(0))
        )
        return (slanted - plain) / _TYPICAL_SLANT


def quick_tree(points: np.ndarray) -> cKDTree:
    """A k-d tree that is left unbalanced. That is quicker to build, and building is much of the cost here."""
    return cKDTree(points, balanced_tree=False, compact_nodes=False)


def to_blendable(colour: np.ndarray, encoding: Encoding) -> np.ndarray:
    """Model colour on a scale where averaging looks right: one glint of linear light would outweigh all else."""
    return np.log1p(colour.clip(0) * np.float32(2**encoding.exposure / _BLEND_TOE)) if encoding.linear else colour


def from_blendable(value: np.ndarray, encoding: Encoding) -> np.ndarray:
    return np.expm1(value) * np.float32(_BLEND_TOE / 2**encoding.exposure) if encoding.linear else value


def _fusion_cameras(viewpoints: np.ndarray, extent: Extent, count: int, pixel_size: float) -> list[Camera]:
    """Pinholes that stand where training cameras stood, since only from there is the model known to be right."""
    outline = extent.outline()
    most_pixels = _MEAN_PICTURE_AREA * count * (extent.longest / pixel_size) ** 2
    cameras: list[Camera] = []
    for index, eye in enumerate(viewpoints[farthest_points(viewpoints, count)].astype(float)):
        if index >= _FEWEST_VIEWPOINTS and sum(camera.width * camera.height for camera in cameras) > most_pixels:
            break
        framing = _framing_camera(eye, extent.centre, outline, pixel_size)
        cameras += [framing] if framing else _cube_map(eye, outline, _CUBE_MAP_DISTANCE * extent.longest / pixel_size)
    return cameras


def _place_cameras(
    place: Place, viewpoints: np.ndarray, extent: Extent, fewest: int, pixel_size: float
) -> list[Camera]:
    box, outline = np.stack([extent.low, extent.high]), extent.outline()
    sides = [block.space().side for block in place.layout.blocks if block.touches(box)]
    focal = max(_PLACE_DISTANCE * min(float(np.median(sides)), extent.longest) / pixel_size, _LEAST_FOCAL)
    cameras: list[Camera] = []
    for eye in place.spread_eyes(viewpoints, box, min(max(_EYES_A_BLOCK * len(sides), fewest), _MOST_EYES)).astype(
        float
    ):
        framing = _framing_camera(eye, extent.centre, outline, pixel_size)
        cameras += [framing] if framing else _cube_map(eye, outline, focal)
    return cameras


def _framing_camera(eye: np.ndarray, centre: np.ndarray, outline: np.ndarray, pixel_size: float) -> Camera | None:
    """One picture that just holds the outline, if the eye is far enough for that."""
    distance = float(np.linalg.norm(eye - centre))
    if distance < pixel_size:
        return None
    pose = look_at(eye, centre)
    slopes, depth = slopes_from(pose, outline)
    if depth.min() <= 0 or np.abs(slopes).max() > _WIDEST_SLOPE:
        return None
    return _camera_spanning(pose, distance / pixel_size, slopes.min(0), slopes.max(0))


def _cube_map(eye: np.ndarray, outline: np.ndarray, focal: float) -> list[Camera]:
    """Those of the six faces that show anything."""
    cameras = []
    for direction in (*np.eye(3), *-np.eye(3)):
        pose = look_at(eye, eye + direction)
        slopes, depth = slopes_from(pose, outline)
        if ((depth > 0) & (np.abs(slopes).max(1) < 1)).any():
            cameras.append(_camera_spanning(pose, focal, -np.ones(2), np.ones(2)))
    return cameras


def _camera_spanning(pose: np.ndarray, focal: float, least_slopes: np.ndarray, most_slopes: np.ndarray) -> Camera:
    width, height = np.ceil((most_slopes - least_slopes) * focal).astype(int) + 2 * _MARGIN_PIXELS
    cx, cy = _MARGIN_PIXELS - least_slopes * focal
    return Camera(pose, int(width), int(height), focal, focal, float(cx), float(cy))
