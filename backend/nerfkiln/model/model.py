"""A model as its users see it: numpy in and out, in the scene's own coordinates and units. See docs/python.md."""

import math
from collections.abc import Callable, Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region, normalised
from nerfkiln.core.view import Picture, RayBatch, RenderOptions, View
from nerfkiln.gloss import OVERLAYS
from nerfkiln.interface import Cells, DensityField, Header, RayCaster, RayTrace, Representation
from nerfkiln.methods import pick_implementation
from nerfkiln.model.canvas import check_renderable
from nerfkiln.model.files import ModelFile, blaming, check_replaceable, write_model_file
from nerfkiln.model.parts import stored_place
from nerfkiln.model.rendering import Painter, Slice
from nerfkiln.shading import WithShading, stored_shader

if TYPE_CHECKING:
    from nerfkiln.carrying import CarriedSurface


@runtime_checkable
class _Carried(Protocol):
    """`carrying.WithMotion`, which needs Warp to be imported."""

    inner: Representation | None

    def cells_at(self, time: float) -> Cells: ...

    def surface(self, options: RenderOptions, gain: float) -> "CarriedSurface": ...


class Model:
    def __init__(
        self, header: Header, representation: Representation, runtime: Runtime, options: RenderOptions | None = None
    ) -> None:
        self.header, self.representation, self.runtime = header, representation, runtime
        self.method, self.encoding = header.method, header.encoding
        self.image_size, self.viewpoints, self.unbounded = header.image_size, header.viewpoints, header.space.unbounded
        self.has_density = isinstance(representation, DensityField)
        self._options = options or RenderOptions()
        self._painter = Painter(header, representation, runtime)

    def at(self, time: float) -> "Model":
        """The same model, shared, at a time from 0 to 1. It matters to moving scenes only; a camera's own time wins."""
        if not math.isfinite(time):
            raise KilnError(f"The time is {time}. Give one from 0, the first frame, to 1, the last.")
        return Model(self.header, self.representation, self.runtime, replace(self._options, time=time))

    def in_voxels(self, size: float) -> "Model":
        """The same model, shared, whose true triangles have density in a layer as thick as such a voxel."""
        return Model(self.header, self.representation, self.runtime, replace(self._options, voxel_size=size))

    def edited(self, regions: Sequence[Region]) -> "Model":
        """The same model, shared, with only what the boxes and spheres leave."""
        if not regions:
            return self
        return Model(self.header, self.representation, self.runtime, replace(self._options, regions=regions))

    @property
    def regions(self) -> Sequence[Region]:
        return self._options.regions

    @property
    def bounds(self) -> np.ndarray:
        """(2, 3) lowest and highest corner of what the model holds; of an unbounded one, within its inner cube.
        For one that moves, that is at any time."""
        cells = self.representation.cells()
        occupied = cells.occupied if cells.occupied.any() else ~cells.occupied
        along = [np.flatnonzero(occupied.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        return cells.corner + cells.size * np.array([[used[0] for used in along], [used[-1] + 1 for used in along]])

    def occupied_cells(self) -> Cells:
        """Of a carried surface, those at the model's time."""
        held = self.representation
        return held.cells_at(self._options.time) if isinstance(held, _Carried) else held.cells()

    def carried_surface(self) -> "CarriedSurface | None":
        """The triangles that an animation's true motion carries, at the model's time and with its regions."""
        held = self.representation
        return held.surface(self._options, self._painter.gain) if isinstance(held, _Carried) else None

    def loose(self) -> "Model | None":
        """The same model, shared, without its carried surface. None if that is all there is."""
        held = self.representation
        if not isinstance(held, _Carried):
            return self
        return Model(self.header, held.inner, self.runtime, self._options) if held.inner else None

    def view(self, camera: Camera, normals: bool = False, voxel_size: float = 0.0) -> View:
        """Of this model, with its regions and at its time. `dataclasses.replace` can then set the rest."""
        time = self._options.time if camera.time is None else camera.time
        return View(camera, RenderOptions(self._options.regions, time, normals, voxel_size))

    def render(self, camera: Camera, normals: bool = False, antialias: bool = True) -> Picture:
        """A (height, width) picture. With `antialias`, a pixel takes several rays if it covers many training
        pixels or lies on the silhouette."""
        check_renderable(camera)
        return self.render_view(replace(self.view(camera, normals), antialias=antialias))

    def render_view(self, view: View, pixels: np.ndarray | None = None) -> Picture:
        """The whole picture, or only its (n, 2) `pixels`, as columns and rows."""
        return self._painter.whole(view) if pixels is None else self._painter.pixels(view, pixels)

    def render_rows(self, view: View, rows: range) -> Picture:
        """A strip of the same picture."""
        return self._painter.rows(view, rows)

    def render_in_slices(self, view: View, rays_a_slice: Callable[[], int]) -> Generator[Slice, None, Picture]:
        """The same picture, with a pause after about every so many rays."""
        return self._painter.slices(view, rays_a_slice)

    def rays_for(self, view: View) -> int:
        """About how many its picture takes."""
        return view.camera.width * view.camera.height * self._painter.rays_across_a_pixel(view) ** 2

    def render_rays(
        self,
        origins: np.ndarray,
        directions: np.ndarray,
        near: np.ndarray | float | None = None,
        far: np.ndarray | float | None = None,
        normals: bool = False,
    ) -> Picture:
        """(n,) pixels for (n, 3) origins and unit directions. Depths, `near` and `far` are lengths along the rays."""
        if not isinstance(self.representation, RayCaster):
            raise KilnError(f"The method {self.method} draws whole views, not single rays. Render through a camera.")
        with self.runtime.working():
            found = self.representation.cast(
                _rays(origins, directions, near, far), replace(self._options, normals=normals)
            )
            return self._painter.picture(self._painter.exposed(found), (len(directions),))

    def trace(
        self, origin: np.ndarray, direction: np.ndarray, near: float | None = None, far: float | None = None
    ) -> RayTrace:
        """The samples of the ray from a (3,) origin along a (3,) direction, up to the first mirror or glass."""
        ray = _rays(np.asarray(origin, float), normalised(np.asarray(direction, float))[None], near, far)
        with self.runtime.working():
            found = self._density_field().trace(ray, self._options)
        return replace(found, colour=found.colour * self._painter.gain)

    def density(self, points: np.ndarray) -> np.ndarray:
        """(n,) for each scene unit, at (n, 3) points. It is zero wherever a ray would take no sample, but for
        mirrors and glass, which count as thin, opaque sheets."""
        with self.runtime.working():
            return self._density_field().query(np.asarray(points), None, self._options)[0]

    def query(self, points: np.ndarray, directions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density, and the (n, 3) colour that rays along (n, 3) unit directions meet."""
        with self.runtime.working():
            density, colour = self._density_field().query(
                points, np.broadcast_to(directions, points.shape), self._options
            )
        assert colour is not None
        return density, colour * self._painter.gain

    def save(self, path: Path | str) -> None:
        check_replaceable(Path(path))
        write_model_file(Path(path), self.header, self.representation.state())

    def _density_field(self) -> DensityField:
        if not isinstance(self.representation, DensityField):
            raise KilnError(f"The method {self.method} has no density to look into. Render it, or make a mesh.")
        return self.representation


def _rays(
    origins: np.ndarray, directions: np.ndarray, near: np.ndarray | float | None, far: np.ndarray | float | None
) -> RayBatch:
    return RayBatch.of(origins, directions, 0.0 if near is None else near, math.inf if far is None else far)


def model_from_file(file: ModelFile, runtime: Runtime) -> Model:
    if "motion" in file.features:
        return _carried_from_file(file, runtime)
    implementation, runtime = pick_implementation(file.header.method, runtime, stored=file.state)
    with blaming(file.path):
        if "blocks" in file.features:
            return Model(file.header, stored_place(file, implementation, runtime), runtime)
        representation = implementation.load(file.header, file.state)
        if "shading" in file.features:
            representation = WithShading(representation, stored_shader(file.state, runtime), file.header, runtime)
        for overlay in OVERLAYS:
            if overlay.FEATURE in file.features:
                representation = overlay.stored(representation, file.header, file.state, runtime)
        if "optics" in file.features:
            from nerfkiln.optics import WithOptics

            representation = WithOptics.from_state(representation, file.header, file.state, runtime.threads)
    return Model(file.header, representation, runtime)


def _carried_from_file(file: ModelFile, runtime: Runtime) -> Model:
    from nerfkiln.carrying import WithMotion, has_field

    with blaming(file.path):
        inner = None
        if has_field(file.state):
            implementation, runtime = pick_implementation(file.header.method, runtime)
            inner = implementation.load(file.header, file.state)
        return Model(file.header, WithMotion.from_state(inner, file.header, file.state, runtime), runtime)
