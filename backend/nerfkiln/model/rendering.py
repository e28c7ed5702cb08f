"""The one way to make a picture. The command line, the viewport, final renders, scores and the mesher all come here.

A representation draws each pixel once. This adds what is the same for all of them: more rays for a pixel that covers
many training pixels or lies on an edge, normals, and the way back from the exposure of training.
"""

import math
from collections.abc import Callable, Generator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nerfkiln.blocks import Place
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import normalised
from nerfkiln.core.view import Picture, View
from nerfkiln.gloss import OVERLAYS
from nerfkiln.interface import Header, RayCaster, Rendered, Representation
from nerfkiln.model.canvas import Canvas, strips_of
from nerfkiln.scene.camera_table import pixel_centres
from nerfkiln.shading import Shaded

_EDGE_CONTRAST = 0.15  # between neighbours: of alpha, or in a mirror of the logarithm of brightness
_DARKEST = 0.1  # added to the sum of the colours before that logarithm, so that noise in the dark is no edge
_EDGE_OFFSETS = np.array([[1, 3], [3, -1], [-1, -3], [-3, 1]]) / 8  # pixels from the centre: a rotated grid
# A field has learned the blur of its training pixels. A shader learned from points, so its rays stand in for the
# pixel filter: on each axis they are the sixths of a Gaussian as wide as Blender's default.
_SHADED_EDGE_OFFSETS = np.array([[-63, 10], [-31, -63], [-10, 31], [10, -31], [31, 63], [63, -10]]) / 100
_NEIGHBOURS = np.array([[1, 0], [-1, 0], [0, 1], [0, -1]])
_EDGE_RAY_COST = 4  # in average rays of a picture: all of them hit something, and they share no cells
_MOST_RAYS_A_SLICE = 1 << 22
_MOST_PIXELS_AT_ONCE = 1 << 23  # a 4K picture. A larger one is made in strips, and only its result is ever held whole
_OVERLAP = 2  # rows beyond a strip: a normal depends on the next row, and whether that is an edge on the one after
_FREE_BYTES_A_RAY = 1024  # four times what finding its normal takes


class Slice(NamedTuple):
    """A part of a picture has been done."""

    fraction: float  # of the whole, so far
    rays: int  # what it was expected to cost


class Painter:
    def __init__(self, header: Header, representation: Representation, runtime: Runtime) -> None:
        self._header, self._representation, self._runtime = header, representation, runtime
        self._caster = representation if isinstance(representation, RayCaster) else None
        wrappers = (representation, getattr(representation, "inner", None))  # mirrors and glass may wrap a shader
        is_shaded = any(isinstance(each, Shaded) and not isinstance(each, OVERLAYS) for each in wrappers)
        is_shaded |= isinstance(representation, Place) and not header.space.unbounded
        self._edge_offsets = _SHADED_EDGE_OFFSETS if is_shaded else _EDGE_OFFSETS
        # A model learns light after exposure, where middle grey has the same value in every scene.
        self.gain = 2**-header.encoding.exposure if header.encoding.linear else 1.0

    def rays_across_a_pixel(self, view: View) -> int:
        """A pixel that covers several training pixels would show one of them at random, and flicker."""
        if not view.antialias:
            return 1
        pose = view.pose_in_model
        distance, detail = float(np.linalg.norm(pose[:3, 3] - self._header.space.centre)), self._header.pixel_size
        if isinstance(self._representation, Place):  # its coarse parts do this until they too are finer than a pixel
            distance, detail = self._representation.nearest_detail(pose[:3, 3])
        if view.camera.projection == "orthographic":
            width = view.camera.pixel_width(1.0) * abs(np.linalg.det(pose[:3, :3])) ** (1 / 3)
        else:
            width = view.camera.pixel_width(distance)
        return min(max(math.floor(width / detail + 0.25), 1), view.most_rays_across)

    def slices(self, view: View, rays_a_slice: Callable[[], int]) -> Generator[Slice, None, Picture]:
        """A (height, width) picture, in slices, so that the caller can stop between them."""
        canvas = Canvas(view.camera.height)
        for rows in strips_of(view.camera, _MOST_PIXELS_AT_ONCE):
            strip = yield from self._strip(view, rows, rays_a_slice)
            canvas.add({name: plane for name, plane in vars(strip).items() if plane is not None})
        return Picture(**canvas.planes)

    def whole(self, view: View) -> Picture:
        return _result_of(self.slices(view, lambda: _MOST_RAYS_A_SLICE))

    def rows(self, view: View, rows: range) -> Picture:
        """A (rows, width) strip of that same picture."""
        return _result_of(self._strip(view, rows, lambda: _MOST_RAYS_A_SLICE))

    def _strip(self, view: View, rows: range, rays_a_slice: Callable[[], int]) -> Generator[Slice, None, Picture]:
        """In bands of rows, and then its edges."""
        camera, across = view.camera, self.rays_across_a_pixel(view)
        most_rays = min(_MOST_RAYS_A_SLICE, self._runtime.free_bytes() // _FREE_BYTES_A_RAY)
        first, end = max(rows.start - _OVERLAP, 0), min(rows.stop + _OVERLAP, camera.height)
        bands, top = [], first
        while top < end:
            bottom = min(top + max(min(rays_a_slice(), most_rays) // (camera.width * across**2), 1), end)
            with self._runtime.working():
                bands.append(self._render_band(view, top, bottom, across))
            yield Slice(
                min(max(bottom, rows.start), rows.stop) / camera.height, camera.width * (bottom - top) * across**2
            )
            top = bottom
        with self._runtime.working():
            whole = Rendered.joined(bands)
        del bands
        if view.antialias and across == 1 and self._caster:
            with self._runtime.working():
                edges = _edge_pixels(_edge_signature(whole).view(-1, end - first, camera.width))
            while len(edges):
                count = max(min(rays_a_slice(), most_rays) // (_EDGE_RAY_COST * len(self._edge_offsets)), 1)
                some, edges = edges[:count], edges[count:]
                with self._runtime.working():
                    pixels = torch.stack([some % camera.width, first + some // camera.width], -1)
                    self._smooth(whole, some, view, pixels)
                yield Slice(rows.stop / camera.height, len(some) * _EDGE_RAY_COST * len(self._edge_offsets))
        picture = self.picture(whole, (end - first, camera.width), view.matrix)
        if view.options.normals and picture.normals is None:
            picture = replace(picture, normals=_normals_from_depth(picture, camera.window(0, first, camera.width, end)))
        wanted = slice(rows.start - first, rows.stop - first)
        return Picture(**{name: plane[wanted] for name, plane in vars(picture).items() if plane is not None})

    def pixels(self, view: View, pixels: np.ndarray) -> Picture:
        """(n,) pixels of that same picture, at (n, 2) columns and rows, for as little as the model allows."""
        if not self._caster:
            planes, chosen = vars(self.whole(view)), (pixels[:, 1], pixels[:, 0])
            return Picture(**{name: plane[chosen] for name, plane in planes.items() if plane is not None})
        across, places = self.rays_across_a_pixel(view), self._runtime.floats(pixels)
        with self._runtime.working():
            offsets = (np.stack(np.meshgrid(*[np.arange(across)] * 2), -1).reshape(-1, 2) + 0.5) / across - 0.5
            found = _merged(self._sample(view, places, offsets))
            if view.antialias and across == 1:
                size = self._runtime.floats([view.camera.width, view.camera.height])
                beside = (places[:, None] + self._runtime.floats(_NEIGHBOURS)).clamp(min=0).minimum(size - 1)
                around = self._sample(view, beside.flatten(0, 1), np.zeros((1, 2))).map(lambda each: each[:, 0])
                signature = _edge_signature(around).unflatten(1, (len(places), len(_NEIGHBOURS)))
                (edges,) = _differ(signature, _edge_signature(found)[..., None]).any(1).nonzero(as_tuple=True)
                self._smooth(found, edges, view, places[edges])
        return self.picture(found, (len(pixels),), view.matrix)

    def picture(self, rendered: Rendered, shape: tuple[int, ...], matrix: np.ndarray | None = None) -> Picture:
        """On the host. `rendered` is as `exposed` left it; `matrix` takes the model's world to the scene's."""
        planes = {
            name: values.cpu().numpy().reshape(*shape, *values.shape[1:])
            for name, values in vars(replace(rendered, exact=None)).items()
            if values is not None
        }
        if "normals" in planes and matrix is not None:
            planes["normals"] = normalised(planes["normals"] @ np.linalg.inv(matrix[:3, :3]).astype(np.float32))
        return Picture(**planes)

    def exposed(self, rendered: Rendered) -> Rendered:
        """In place: from the light that training saw to the scene's own."""
        if self.gain != 1:
            rendered.rgba[:, :3] *= self.gain
        return rendered

    def _render_band(self, view: View, top: int, bottom: int, across: int) -> Rendered:
        """Rows `top` to `bottom`, from `across` by `across` rays a pixel."""
        width, height = view.camera.width, bottom - top
        large = view.camera.resized(width * across, view.camera.height * across)
        if self._caster and not large.is_rectilinear and height < view.camera.height:
            # Each window of a curved lens would need a table of its own, which costs more than a band does.
            positions = pixel_centres(large.width, height * across, self._runtime.device)
            positions[:, 1] += top * across
            rendered = self._caster.sample(replace(view, camera=large), positions)
        else:
            band = large.window(0, top * across, large.width, bottom * across)
            rendered = self._representation.render(replace(view, camera=band))
        self.exposed(rendered)

        def by_pixel(values: Tensor) -> Tensor:
            return values.unflatten(0, (height, across, width, across)).transpose(1, 2).flatten(0, 1).flatten(1, 2)

        return rendered if across == 1 else _merged(rendered.map(by_pixel))

    def _sample(self, view: View, pixels: Tensor, offsets: np.ndarray) -> Rendered:
        """(n, k) rays, at (k, 2) offsets from the centres of (n, 2) pixels."""
        assert self._caster
        positions = pixels[:, None] + self._runtime.floats(0.5 + offsets)
        rendered = self.exposed(self._caster.sample(view, positions.flatten(0, 1)))
        return rendered.map(lambda values: values.unflatten(0, (len(pixels), len(offsets))))

    def _smooth(self, rendered: Rendered, rows: Tensor, view: View, pixels: Tensor) -> None:
        """In place. A hard surface ends more abruptly than a pixel does, so one ray would leave its outline jagged.

        The surface and the normal stay those of the pixel's centre, which lie on something real.
        """
        found = _merged(
            self._sample(replace(view, options=replace(view.options, normals=False)), pixels, self._edge_offsets)
        )
        rendered.rgba[rows], rendered.depth[rows] = found.rgba, found.depth


def _result_of(slices: Generator[Slice, None, Picture]) -> Picture:
    while True:
        try:
            next(slices)
        except StopIteration as end:
            return end.value


def _merged(rays: Rendered) -> Rendered:
    """(n,) pixels from (n, k) rays. The surface is their median, so that it never floats between two objects."""
    if rays.depth.shape[1] == 1:
        return rays.map(lambda values: values[:, 0])
    alpha = rays.rgba[..., 3]
    depth = (rays.depth * alpha).sum(1) / alpha.sum(1).clamp(min=1e-12)
    median = torch.where(rays.surface > 0, rays.surface, math.inf).sort(1).values[:, alpha.shape[1] // 2]
    normals = None
    if rays.normals is not None:
        normals = torch.nn.functional.normalize((rays.normals * alpha[..., None]).sum(1), dim=-1, eps=1e-20)
    return Rendered(rays.rgba.mean(1), depth, median.nan_to_num(posinf=0), normals)


def _edge_signature(rendered: Rendered) -> Tensor:
    """(k, n) values, any of which makes an edge where it changes steeply from one pixel to the next.

    What is learned is as smooth as the training views, but for its outline. What a mirror or glass shows is not.
    """
    alpha = rendered.rgba[:, 3]
    if rendered.exact is None:
        return alpha.contiguous()[None]
    brightness = (rendered.rgba[:, :3].sum(-1) + _DARKEST).log()
    return torch.stack([alpha, rendered.exact.float(), brightness * rendered.exact])


def _differ(signature: Tensor, other: Tensor) -> Tensor:
    return ((signature - other).abs_() > _EDGE_CONTRAST).any(0)


def _edge_pixels(signature: Tensor) -> Tensor:
    """The flat indices of the pixels that differ from a neighbour, in a (k, height, width) signature."""
    found = torch.zeros_like(signature[0], dtype=torch.bool)
    down, across = _differ(signature[:, 1:], signature[:, :-1]), _differ(signature[..., 1:], signature[..., :-1])
    for flags, steep in ((found[1:], down), (found[:-1], down), (found[:, 1:], across), (found[:, :-1], across)):
        flags |= steep
    return found.flatten().nonzero()[:, 0]


def _normals_from_depth(picture: Picture, camera: Camera) -> np.ndarray:
    """Across each pixel's point and its neighbours, taking on each axis the one whose depth is nearer to its own."""
    depth = np.where(picture.surface > 0, picture.surface, picture.depth)
    points = camera.unproject(camera.pixel_centres(), depth)
    tangents = []
    for axis in (0, 1):
        before = np.diff(points, axis=axis, prepend=np.inf)
        after = np.diff(points, axis=axis, append=np.inf)
        is_nearer = np.abs(before).sum(-1, keepdims=True) < np.abs(after).sum(-1, keepdims=True)
        tangents.append(np.nan_to_num(np.where(is_nearer, before, after), posinf=0, neginf=0))
    return (normalised(np.cross(tangents[0], tangents[1])) * (depth > 0)[..., None]).astype(np.float32)
