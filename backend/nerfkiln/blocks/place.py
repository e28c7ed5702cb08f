"""The blocks of a place as one representation."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from nerfkiln.blocks.bundle import Bundle
from nerfkiln.blocks.cache import PartCache
from nerfkiln.blocks.compositing import by_the_guide, through_blocks
from nerfkiln.blocks.layout import COARSE_CELLS, Layout, within
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.geometry import farthest_points
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.interface import Cells, RayTrace, Rendered, State
from nerfkiln.radiance.renderer import RENDER_MIN_TRANSMITTANCE
from nerfkiln.radiance.representation import unpack_cells
from nerfkiln.scene.camera_table import pixel_centres
from nerfkiln.scene.space import GRID, Space

PART = "part."  # before its digest, in the name of the tensor of bytes that holds a part


class Place:
    """A `RayCaster` and a `DensityField`. `shared` has the tensors that belong to no one part, and `read` gives a
    part's bytes. Only a place from photos is unbounded."""

    def __init__(
        self,
        layout: Layout,
        shared: dict[str, Tensor],
        parts: PartCache,
        read: Callable[[str], bytes],
        space: Space,
        runtime: Runtime,
    ) -> None:
        self.layout, self.shared, self.parts = layout, shared, parts
        self.is_shaded = "surroundings" in shared
        self._read, self._space, self._runtime = read, space, runtime
        self._occupied = unpack_cells(shared["occupied"]).numpy()

    def index(self) -> State:
        """Its state but for the parts."""
        return State({"blocks": self.layout.to_json()}, self.shared)

    def state(self) -> State:
        index = self.index()
        parts = {
            PART + each: torch.frombuffer(bytearray(self._read(each)), dtype=torch.uint8) for each in self.layout.parts
        }
        return State(index.fields, index.tensors | parts)

    def load_state(self, state: State) -> None:
        raise ValueError("a place changes a part at a time")

    def cells(self) -> Cells:
        return Cells(self._space.to_world(np.full(3, -0.5)), self._space.side / GRID, self._occupied.copy())

    def nearest_detail(self, eye: np.ndarray) -> tuple[float, float]:
        """From a (3,) point, the distance to the nearest block, and the size of that block's coarse cells."""
        boxes = np.array([block.box for block in self.layout.blocks])
        gaps = np.linalg.norm(eye.clip(boxes[:, 0], boxes[:, 1]) - eye, axis=1)
        return float(gaps.min()), self.layout.blocks[gaps.argmin()].space().side / COARSE_CELLS

    def spread_eyes(self, viewpoints: np.ndarray, box: np.ndarray, count: int) -> np.ndarray:
        """About `count` of the (n, 3) training viewpoints, as many for each block that a box touches. They are the
        block's own, far apart, or if it has too few, the nearest."""
        blocks = [block for block in self.layout.blocks if block.touches(box)]
        each, chosen = -(-count // len(blocks)), set()
        for block in blocks[:: -(-len(blocks) // count)]:
            gaps = np.linalg.norm(viewpoints.clip(*block.cell) - viewpoints, axis=1)
            rows = np.argsort(gaps, kind="stable")[: max(each, np.count_nonzero(gaps == 0))]
            chosen |= set(rows[farthest_points(viewpoints[rows], each)].tolist())
        return viewpoints[sorted(chosen)]

    def render(self, view: View) -> Rendered:
        return self.sample(view, pixel_centres(view.camera.width, view.camera.height, self._runtime.device))

    def sample(self, view: View, positions: Tensor) -> Rendered:
        return self._draw(Bundle.of_view(view, positions.to(self._runtime.device), self._runtime), view.options)

    def cast(self, rays: RayBatch, options: RenderOptions) -> Rendered:
        return self._draw(Bundle.of_rays(rays, options, self._space, self._runtime), options)

    def query(
        self, points: np.ndarray, directions: np.ndarray | None, options: RenderOptions
    ) -> tuple[np.ndarray, np.ndarray | None]:
        density, colour = np.zeros(len(points), np.float32), np.zeros((len(points), 3), np.float32)
        is_left = np.ones(len(points), bool)
        owners = [(each.fine or each.coarse, each.box, each.gain) for each in self.layout.blocks]
        for digest, box, gain in [*owners, (self.layout.guide, None, None)]:
            rows = np.flatnonzero(is_left if box is None else within(points, box))
            if digest and len(rows):
                is_left[rows] = False
                headings = None if directions is None else directions[rows]
                density[rows], found = self.parts[digest].query(points[rows], headings, options)
                colour[rows] = 0 if found is None else found * (gain or 1)
        return density, None if directions is None else colour

    def trace(self, ray: RayBatch, options: RenderOptions) -> RayTrace:
        """Each block over its own stretch of the ray, and the guide, if there is one, between them."""
        traces, arriving = [], 1.0
        for digest, near, far in self._stretches(ray):
            found = self.parts[digest].trace(RayBatch.of(ray.origins, ray.directions, near, far), options)
            traces.append(
                replace(found, transmittance=found.transmittance * arriving, weights=found.weights * arriving)
            )
            arriving *= 1 - float(found.weights.sum())
            if arriving < RENDER_MIN_TRANSMITTANCE:
                break
        nothing = RayTrace(*(np.empty(shape, np.float32) for shape in (0, (0, 3), 0, (0, 3), 0, 0)))
        return RayTrace(
            *(
                np.concatenate(columns)
                for columns in zip(*(vars(each).values() for each in [nothing, *traces]), strict=True)
            )
        )

    def _stretches(self, ray: RayBatch) -> list[tuple[str, float, float]]:
        """The part that answers for each, with its ends, from near to far."""
        direction = np.where(np.abs(ray.directions[0]) < 1e-12, 1e-12, ray.directions[0])
        crossed, at, last = [], float(ray.near[0]), float(ray.far[0])
        for block in self.layout.blocks:
            faces = (block.box - ray.origins[0]) / direction
            near, far = max(faces.min(0).max(), at), min(faces.max(0).min(), last)
            if near < far and (digest := block.fine or block.coarse):
                crossed.append((near, far, digest))
        stretches = []
        for near, far, digest in sorted(crossed):
            stretches += [(self.layout.guide, at, near), (digest, near, far)]
            at = far
        return [each for each in [*stretches, (self.layout.guide, at, last)] if each[0] and each[1] < each[2]]

    def _draw(self, bundle: Bundle, options: RenderOptions) -> Rendered:
        compose = by_the_guide if self._space.unbounded else through_blocks
        rendered = compose(self.layout, self.parts, bundle, options.normals)
        # A fine part has detail far smaller than a distant pixel, so contrast within a surface is an edge too.
        return rendered if self._space.unbounded else replace(rendered, exact=rendered.rgba[:, 3] > 0)
