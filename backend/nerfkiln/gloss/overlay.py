"""A field, and a shader that takes over a share of its colour where rays meet a surface."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.geometry import region_table
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.gloss.grids import checked, look_up
from nerfkiln.interface import Cells, Header, RayTrace, Rendered, Representation, State
from nerfkiln.radiance.renderer import view_rays
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.radiance.sampling import FAR, Rays
from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.shading.shader import Shader
from nerfkiln.shading.surroundings import Surroundings
from nerfkiln.shading.wrapper import shader_state, shader_tensors, shading_kernels, soft_kernels, stored_shader

if TYPE_CHECKING:
    from nerfkiln.shading.cpu import CpuShading
    from nerfkiln.shading.cuda import CudaShading
    from nerfkiln.shading.twin import TorchShading

_WHOLE_SHARE = 255  # as a byte
_NEAR_THE_CUBE = 32  # sides. From much further off, single precision would misplace the points


class Takeover(NamedTuple):
    """What the shader does to some rays. The field keeps all that lies before `starts`."""

    rows: Tensor  # (n,) of the rays
    shares: Tensor  # (n, 1) of the rest, 0 to 1
    colours: Tensor  # (n, 3)
    starts: Tensor  # (n,) lengths along the rays
    before: Tensor  # (n, 4) what the field shows up to there, premultiplied


class Overlay(ABC):
    """A `RayCaster` and a `DensityField`. Opacity, depth and the colours of single points are all the field's."""

    FEATURE: ClassVar[str]  # in the model file, and the key of its shader's sizes there

    def __init__(self, inner: Representation, shader: Shader, shares: Tensor, header: Header, runtime: Runtime) -> None:
        """`shares` is a grid of bytes: how much the shader counts on the surfaces there."""
        if not isinstance(inner, RadianceField) or header.space.unbounded:
            raise ValueError("it has a shader, which only a bounded field can use")
        self.inner, self.shader, self._header, self._runtime = inner, shader, header, runtime
        self.kernels = shading_kernels(runtime)(shader, runtime)
        self._shares = (checked(shares, torch.uint8, "shader's share").to(runtime.device) / _WHOLE_SHARE)[None]

    @classmethod
    @abstractmethod
    def stored(cls, inner: Representation, header: Header, state: State, runtime: Runtime) -> Self:
        """`state` comes from a file, so it may be anything. Raises ValueError if it holds no such overlay."""

    @abstractmethod
    def _take_over(self, rays: Rays, lengths: Tensor, options: RenderOptions) -> Takeover:
        """Of rays in model space that met the field, whose surface lies at (n,) lengths along them."""

    def set_shares(self, shares: np.ndarray) -> None:
        self._shares[0] = as_shares(shares).to(self._shares.device) / _WHOLE_SHARE

    def state(self) -> State:
        inner, own = self.inner.state(), shader_state(self.shader)
        shares = {"shares": as_shares(self._shares[0].cpu().numpy())}
        return State(inner.fields | {self.FEATURE: own.fields["shading"]}, inner.tensors | own.tensors | shares)

    def load_state(self, state: State) -> None:
        self.inner.load_state(state)
        state.copy_into(shader_tensors(self.shader))
        self.set_shares(state.tensors["shares"].numpy() / _WHOLE_SHARE)

    def cells(self) -> Cells:
        return self.inner.cells()

    def render(self, view: View) -> Rendered:
        plain, width = self.inner.render(view), view.camera.width
        rows = plain.rows_met()
        return self._shaded_view(plain, rows, view, torch.stack([rows % width, rows // width], -1) + 0.5)

    def sample(self, view: View, positions: Tensor) -> Rendered:
        plain = self.inner.sample(view, positions)
        rows = plain.rows_met()
        return self._shaded_view(plain, rows, view, positions.to(rows.device)[rows])

    def cast(self, rays: RayBatch, options: RenderOptions) -> Rendered:
        plain = self.inner.cast(rays, options)
        rows = plain.rows_met()
        taken = self._take_over_batch(rays[rows.cpu().numpy()], plain.ends(rows), options)
        return _blended(plain, rows, taken)

    def query(
        self, points: np.ndarray, directions: np.ndarray | None, options: RenderOptions
    ) -> tuple[np.ndarray, np.ndarray | None]:
        return self.inner.query(points, directions, options)

    def trace(self, ray: RayBatch, options: RenderOptions) -> RayTrace:
        found, plain = self.inner.trace(ray, options), self.inner.cast(ray, options)
        rows = plain.rows_met()
        taken = self._take_over_batch(ray[rows.cpu().numpy()], plain.ends(rows), options)
        if not len(taken.rows):
            return found
        is_behind = found.distances[:, None] >= float(taken.starts) * self._header.space.side
        change = float(taken.shares) * (taken.colours.cpu().numpy() - found.colour)
        return replace(found, colour=found.colour + is_behind * change)

    def shares_at(self, points: Tensor) -> Tensor:
        """(n, 1), at (n, 3) points of model space."""
        return look_up(self._shares, points)

    @classmethod
    def _stored_shader(cls, state: State, runtime: Runtime, kind: type[Surroundings] = Surroundings) -> Shader:
        return stored_shader(State({"shading": state.fields[cls.FEATURE]}, state.tensors), runtime, kind=kind)

    @cached_property
    def soft_kernels(self) -> "CpuShading | CudaShading | TorchShading":
        return soft_kernels(self.shader, self._runtime)

    def _light(self, points: Tensor, directions: Tensor, settle: bool, options: RenderOptions) -> Tensor:
        """(n, 3). In views that are fused into a mesh, each one's sharp reflections would stay as blotches."""
        if not len(points):
            return points
        return (self.soft_kernels if options.voxel_size else self.kernels).colours(points + 0.5, directions, settle)

    def _shown_before(self, rays: Rays, lengths: Tensor, options: RenderOptions) -> Tensor:
        """(n, 4) premultiplied: the field, up to (n,) lengths along the rays."""
        if not len(rays):
            return lengths.new_zeros(0, 4)
        shortened = replace(rays, far=lengths.maximum(rays.near))
        return self.inner.renderer.rays(shortened, self.inner.step_length, self._regions(options)).rgba

    def _regions(self, options: RenderOptions) -> Tensor | None:
        table = region_table(options.regions, self._header.space.matrix) if options.regions else None
        return None if table is None else self._runtime.floats(table)

    def _shaded_view(self, plain: Rendered, rows: Tensor, view: View, positions: Tensor) -> Rendered:
        """A card makes its own rays if a table can describe them: the host would take far longer than the picture."""
        space, depths = self._header.space, plain.ends(rows)
        is_far = np.linalg.norm(space.to_model(view.pose_in_model[:3, 3])) > _NEAR_THE_CUBE
        if self._runtime.backend != "fused-cuda" or view.eye_offset or is_far:
            batch, scale = view.rays(positions.cpu().numpy().astype(np.float64))
            taken = self._take_over_batch(batch, depths / self._runtime.floats(scale), view.options)
        else:
            rays, depth_per_length = view_rays(CameraTable.of_view(view, space, self._runtime), positions)
            taken = self._take_over(rays, depths / (depth_per_length * space.side), view.options)
        return _blended(plain, rows, taken)

    def _take_over_batch(self, batch: RayBatch, lengths: Tensor, options: RenderOptions) -> Takeover:
        """The rays and `lengths` are in the world. The result's lengths are sides from the rays' own origins."""
        space, floats = self._header.space, self._runtime.floats
        origins = space.to_model(batch.origins)
        skipped = np.maximum(-(origins * batch.directions).sum(-1) - _NEAR_THE_CUBE, 0)
        near, far = np.maximum(batch.near / space.side, space.near), np.minimum(batch.far / space.side, FAR)
        starts, ahead = origins + skipped[:, None] * batch.directions, floats(skipped)
        rays = plain_rays(*map(floats, (starts, batch.directions, near - skipped, far - skipped)))
        taken = self._take_over(rays, lengths / space.side - ahead, options)
        return taken._replace(starts=taken.starts + ahead[taken.rows])


def plain_rays(origins: Tensor, directions: Tensor, near: Tensor, far: Tensor) -> Rays:
    """As a picture's are: with no jitter, and here with no time or width."""
    return Rays(origins, directions, near, far, *(torch.full_like(near, value) for value in (0.5, 0.0, 0.0)))


def as_shares(shares: np.ndarray) -> Tensor:
    """From 0 to 1, as bytes."""
    return torch.from_numpy(np.rint(_WHOLE_SHARE * shares.clip(0, 1)).astype(np.uint8))


def _blended(plain: Rendered, rows: Tensor, taken: Takeover) -> Rendered:
    """In place. `taken` counts its rows among `rows`."""
    whole = plain.rgba[rows[taken.rows]]
    behind = (whole - taken.before).clamp(min=0)
    plain.rgba[rows[taken.rows], :3] = whole[:, :3] + taken.shares * (behind[:, 3:] * taken.colours - behind[:, :3])
    return plain
