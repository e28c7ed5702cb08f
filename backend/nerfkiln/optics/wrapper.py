"""A representation with mirrors and glass in it."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from nerfkiln.core.geometry import survives
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.datasets.optics import Optics, check_probe, look_up_probe
from nerfkiln.interface import Cells, DensityField, Header, RayCaster, RayTrace, Rendered, Representation, State
from nerfkiln.optics.casting import cells_crossed, dot, padded_lengths
from nerfkiln.optics.tracer import HIDDEN, MaterialSource, Tracer
from nerfkiln.optics.triangles import Hits
from nerfkiln.scene.space import GRID

SHEET_THICKNESS = 12.0  # optical: opaque
_LAMP_PERCENTILE = 90  # of the probe. What is brighter counts as a lamp


class WithOptics:
    """`inner` holds nothing where the mirrors and glass stand. They are opaque, and have their own depth."""

    def __init__(self, inner: Representation, tracer: Tracer, exposure: float) -> None:
        if not (isinstance(inner, RayCaster) and isinstance(inner, DensityField)) or tracer.space.unbounded:
            raise ValueError("it has mirrors or glass, which only a bounded model that casts rays can show")
        self.inner, self._tracer = inner, tracer
        self._source = inner if isinstance(inner, MaterialSource) else None
        self._probe = tracer.probe.astype(np.float32) * np.float32(2**exposure)

    @staticmethod
    def from_state(inner: Representation, header: Header, state: State, threads: int) -> "WithOptics":
        probe, corners = state.tensors["probe"].numpy(), state.tensors["optics"].numpy()
        check_probe(probe)
        tracer = Tracer(Optics.from_json(state.fields["optics"], corners), probe, header.space, threads)
        return WithOptics(inner, tracer, header.encoding.exposure)

    def state(self) -> State:
        inner, optics = self.inner.state(), self._tracer.optics
        tensors = {"optics": torch.tensor(optics.corners), "probe": torch.tensor(self._tracer.probe)}
        return State(inner.fields | {"optics": optics.to_json()}, inner.tensors | tensors)

    def load_state(self, state: State) -> None:
        self.inner.load_state(state)

    def cells(self) -> Cells:
        cells = self.inner.cells()
        cells.occupied[tuple((self._cells_crossed * len(cells.occupied) // GRID).T)] = True
        return cells

    def render(self, view: View) -> Rendered:
        rows, columns = self._tracer.pixels_near(view)
        positions = np.stack([columns, rows], -1) + 0.5
        return self._overdrawn(self.inner.render(view), view, rows * view.camera.width + columns, positions)

    def sample(self, view: View, positions: Tensor) -> Rendered:
        plain = self.inner.sample(view, positions)
        return self._overdrawn(plain, view, np.arange(len(positions)), positions.cpu().numpy().astype(np.float64))

    def cast(self, rays: RayBatch, options: RenderOptions) -> Rendered:
        return self._cast_to(rays, self._tracer.hits(rays, options.regions), options)

    def query(
        self, points: np.ndarray, directions: np.ndarray | None, options: RenderOptions
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """To what cannot follow a ray, such as a volume, each surface is opaque, plain and a cell thick."""
        density, colour = self.inner.query(points, directions, options)
        triangles, space = self._tracer.triangles, self._tracer.space
        within = np.flatnonzero(triangles.nearest(space.to_model(points), 0.5 / GRID) >= 0)
        density[within[survives(points[within], options.regions)]] = SHEET_THICKNESS * GRID / space.side
        if colour is not None:  # it reaches further, as it is interpolated
            faces = triangles.nearest(space.to_model(points), 1 / GRID)
            colour[faces >= 0] = self._plain_colours[faces[faces >= 0]]
        return density, colour

    def trace(self, ray: RayBatch, options: RenderOptions) -> RayTrace:
        """Up to the first mirror or glass."""
        return self.inner.trace(replace(ray, far=self._tracer.hits(ray, options.regions).lengths), options)

    def _overdrawn(self, plain: Rendered, view: View, rows: np.ndarray, positions: np.ndarray) -> Rendered:
        """Cast again those `rows` of the inner picture whose `positions` see a mirror or glass."""
        rays, depth_per_length = view.rays(positions)
        hits = self._tracer.hits(rays, view.options.regions)
        hit, device = hits.faces >= 0, plain.rgba.device
        traced = self._cast_to(rays[hit], hits.take(hit), view.options)
        traced = traced.scaled(torch.as_tensor(depth_per_length[hit], dtype=torch.float32, device=device))
        whole = replace(plain, exact=_exact(plain))
        for target, source in zip(vars(whole).values(), vars(traced).values(), strict=True):
            if target is not None:
                target[torch.as_tensor(rows[hit], device=device)] = source
        return whole

    def _cast_to(self, rays: RayBatch, hits: Hits, options: RenderOptions) -> Rendered:
        """What stands in front of the hits, over the light that leaves them."""
        front = self.inner.cast(self._tracer.up_to(rays, hits), options)
        device, front = front.rgba.device, front.map(Tensor.cpu)
        rgba, depth, surface = front.rgba.numpy(), front.depth.numpy(), front.surface.numpy()
        seen = np.flatnonzero((hits.faces >= 0) & (rgba[:, 3] < 1 - HIDDEN))
        rays, hits, arriving = rays[seen], hits.take(seen), 1 - rgba[seen, 3]

        def scenery(bounced: RayBatch) -> np.ndarray:
            return self.inner.cast(bounced, replace(options, normals=False)).rgba.cpu().numpy()

        beyond = self._beyond_without_lamps if options.voxel_size else self._beyond
        rgba[seen, :3] += self._tracer.light(rays, hits, arriving, scenery, beyond, options.regions, self._source)
        rgba[seen, 3] = 1
        depth[seen] += arriving * (hits.lengths - depth[seen])

        exact, is_first = _exact(front).numpy(), surface[seen] == 0
        first = seen[is_first]
        exact[first] = True
        lengths, tracer = hits.lengths, self._tracer
        if options.voxel_size:
            lengths = padded_lengths(tracer.triangles, tracer.space, rays, hits, options.voxel_size)
        surface[first] = lengths[is_first]
        if front.normals is not None:
            towards_eye = -np.sign(dot(hits.normals, rays.directions))
            front.normals.numpy()[first] = (hits.shading * towards_eye[:, None])[is_first]
        return replace(front, exact=torch.from_numpy(exact)).map(lambda tensor: tensor.to(device))

    def _beyond(self, directions: np.ndarray, alphas: np.ndarray) -> np.ndarray:
        light, rough = look_up_probe(self._probe, directions), alphas > 0
        if self._source and rough.any():
            light[rough] = self._source.surroundings(directions[rough], alphas[rough])
        return light

    def _beyond_without_lamps(self, directions: np.ndarray, alphas: np.ndarray) -> np.ndarray:
        return look_up_probe(self._probe_without_lamps, directions)

    @cached_property
    def _cells_crossed(self) -> np.ndarray:
        return cells_crossed(self._tracer.triangles)

    @cached_property
    def _probe_without_lamps(self) -> np.ndarray:
        """For views that are fused into a mesh, on which each view's highlight would stay as a spot."""
        return np.minimum(self._probe, np.percentile(self._probe[::4, ::4], _LAMP_PERCENTILE, (0, 1)))

    @cached_property
    def _plain_colours(self) -> np.ndarray:
        """(triangles, 3): the usual light of the surroundings, in a mirror or through both walls of glass."""
        tracer = self._tracer
        tint = np.where(tracer.iors[:, None] > 0, tracer.through**2, tracer.facing)
        return tint * np.median(self._probe[::8, ::8], (0, 1))


def _exact(rendered: Rendered) -> Tensor:
    return torch.zeros_like(rendered.depth, dtype=torch.bool) if rendered.exact is None else rendered.exact
