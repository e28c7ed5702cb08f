"""A representation whose surfaces take their colour from a shader."""

import copy
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cached_property
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.validation import numbers, structure
from nerfkiln.core.view import RayBatch, RenderOptions, View
from nerfkiln.datasets.optics import check_probe
from nerfkiln.interface import Cells, DensityField, Header, RayCaster, RayTrace, Rendered, Representation, State
from nerfkiln.methods.hashgrid.design import LEVELS
from nerfkiln.radiance.field import FieldSetup
from nerfkiln.radiance.networks import GridShape
from nerfkiln.scene.camera_table import CameraTable
from nerfkiln.shading.cuda import CudaShading
from nerfkiln.shading.shader import Shader
from nerfkiln.shading.surroundings import Surroundings, blur_of
from nerfkiln.shading.twin import TorchShading

if TYPE_CHECKING:
    from nerfkiln.shading.cpu import CpuShading

PREFIX = "shader."
_FARTHEST_IN_A_TABLE = 64  # sides, to the camera. From further off, single precision would misplace the points


@runtime_checkable
class Shaded(Representation, Protocol):
    """Any representation that has a shader."""

    shader: Shader
    kernels: "CpuShading | CudaShading | TorchShading"


class WithShading:
    """`inner` says where each ray ends, and how opaque it is. Its own colours are never shown."""

    def __init__(self, inner: Representation, shader: Shader, header: Header, runtime: Runtime) -> None:
        if not (isinstance(inner, RayCaster) and isinstance(inner, DensityField)) or header.space.unbounded:
            raise ValueError("it has a shader, which only a bounded model that casts rays can use")
        self.inner, self.shader, self._space, self._runtime = inner, shader, header.space, runtime
        self.kernels = shading_kernels(runtime)(shader, runtime)

    def state(self) -> State:
        inner, own = self.inner.state(), shader_state(self.shader)
        return State(inner.fields | own.fields, inner.tensors | own.tensors)

    def load_state(self, state: State) -> None:
        self.inner.load_state(state)
        state.copy_into(shader_tensors(self.shader))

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
        return self._shaded_rays(plain, rows, rays[rows.cpu().numpy()], 1.0, options)

    def query(
        self, points: np.ndarray, directions: np.ndarray | None, options: RenderOptions
    ) -> tuple[np.ndarray, np.ndarray | None]:
        density, _ = self.inner.query(points, None, options)
        return density, None if directions is None else self._colours(points, directions, False, options).cpu().numpy()

    def trace(self, ray: RayBatch, options: RenderOptions) -> RayTrace:
        """Every sample has the colour that the ray is given."""
        found, rgba = self.inner.trace(ray, options), self.cast(ray, options).rgba.cpu().numpy()
        return replace(found, colour=np.repeat(rgba[:, :3] / rgba[:, 3:].clip(1e-9), len(found.colour), 0))

    def materials(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This and `surroundings` are for traced glass: see `optics.tracer.MaterialSource`."""
        found = self.kernels.materials(self._runtime.floats(self._space.to_model(points) + 0.5))
        return found.normal.cpu().numpy(), found.root_albedo.square().cpu().numpy(), found.transmission.cpu().numpy()

    def surroundings(self, directions: np.ndarray, alphas: np.ndarray) -> np.ndarray:
        floats = self._runtime.floats
        return self.shader.surroundings.light(floats(directions), floats(blur_of(alphas))).cpu().numpy()

    @cached_property
    def _soft_kernels(self) -> "CpuShading | CudaShading | TorchShading":
        return soft_kernels(self.shader, self._runtime)

    def _kernels_for(self, options: RenderOptions) -> "CpuShading | CudaShading | TorchShading":
        """In views that are fused into a mesh, each one's sharp reflections would stay as blotches."""
        return self._soft_kernels if options.voxel_size else self.kernels

    def _colours(self, points: np.ndarray, directions: np.ndarray, settle: bool, options: RenderOptions) -> Tensor:
        kernels, floats = self._kernels_for(options), self._runtime.floats
        return kernels.colours(floats(self._space.to_model(points) + 0.5), floats(directions), settle)

    def _shaded_view(self, plain: Rendered, rows: Tensor, view: View, positions: Tensor) -> Rendered:
        """A card makes its own rays if a table can describe them: the host would take far longer than the picture."""
        distance = np.linalg.norm(self._space.to_model(view.pose_in_model[:3, 3]))
        if self._runtime.backend != "fused-cuda" or view.eye_offset or distance > _FARTHEST_IN_A_TABLE:
            return self._shaded_rays(plain, rows, *view.rays(positions.cpu().numpy().astype(np.float64)), view.options)
        cameras = CameraTable.of_view(view, self._space, self._runtime)
        origins, directions, depth_per_length = cameras.rays(rows.new_zeros(1), positions)
        lengths = plain.ends(rows) / (depth_per_length * self._space.side)
        points = origins + lengths[:, None] * directions + 0.5
        return _painted(plain, rows, self._kernels_for(view.options).colours(points, directions, True))

    def _shaded_rays(
        self,
        plain: Rendered,
        rows: Tensor,
        rays: RayBatch,
        depth_per_length: np.ndarray | float,
        options: RenderOptions,
    ) -> Rendered:
        points = rays.points(plain.ends(rows).cpu().numpy() / depth_per_length)
        return _painted(plain, rows, self._colours(points, rays.directions, True, options))


def new_shader(
    shape: GridShape,
    shell: float,
    surroundings: Surroundings,
    runtime: Runtime,
    seed: int = 0,
    is_carried: bool = False,
) -> Shader:
    table_type = torch.float32 if shading_kernels(runtime) is TorchShading else torch.float16
    setup = FieldSetup(runtime, True, torch.Generator().manual_seed(seed), table_type=table_type)
    return Shader(shape, shell, surroundings, setup, is_carried)


def shader_state(shader: Shader, prefix: str = PREFIX) -> State:
    tensors = shader_tensors(shader, prefix) | {"surroundings": torch.from_numpy(shader.surroundings.probe)}
    return State({"shading": {"shape": asdict(shader.shape), "shell": shader.shell}}, tensors)


def stored_shader(
    state: State,
    runtime: Runtime,
    is_carried: bool = False,
    kind: Callable[[np.ndarray, torch.device], Surroundings] = Surroundings,
    prefix: str = PREFIX,
) -> Shader:
    """`state` comes from a file, so it may be anything. Raises ValueError if it holds no shader."""
    fields, probe = state.fields["shading"], state.tensors["surroundings"].numpy()
    shape, shell = (
        structure(GridShape, fields["shape"], strict=True),
        float(numbers(fields["shell"], (), 0, 1, "shell")),
    )
    check_probe(probe)
    if shape.levels != LEVELS:
        raise ValueError(f"its shader does not have {LEVELS} levels")
    surroundings = kind(probe, runtime.device)
    # No size that a file declares is allocated until its tensors bear it out.
    no_memory = replace(runtime, device=torch.device("meta"), kernels="reference")
    state.copy_into(shader_tensors(new_shader(shape, shell, surroundings, no_memory, is_carried=is_carried), prefix))
    shader = new_shader(shape, shell, surroundings, runtime, is_carried=is_carried)
    state.copy_into(shader_tensors(shader, prefix))
    return shader


def shading_kernels(runtime: Runtime) -> "type[CpuShading | CudaShading | TorchShading]":
    if runtime.backend == "fused-cuda":
        return CudaShading
    if runtime.backend == "fused-cpu":
        from nerfkiln.shading.cpu import CpuShading  # only this needs Warp, for its compiler

        return CpuShading
    return TorchShading


def soft_kernels(shader: Shader, runtime: Runtime) -> "CpuShading | CudaShading | TorchShading":
    """They blur every reflection well."""
    soft = copy.copy(shader)  # it shares the parameters
    soft.surroundings = shader.surroundings.softened()
    return shading_kernels(runtime)(soft, runtime)


def shader_tensors(shader: Shader, prefix: str = PREFIX) -> dict[str, Tensor]:
    """Live, under their names in the model file."""
    return {prefix + name: tensor for name, tensor in shader.state_dict().items()}


def _painted(plain: Rendered, rows: Tensor, colours: Tensor) -> Rendered:
    alpha = plain.rgba[rows, 3:]
    # Every surface is opaque, but a field cannot make a thin sheet quite so.
    alpha = alpha.maximum(2 * alpha - 0.5).clamp(max=1)
    plain.rgba[rows] = torch.cat([colours * alpha, alpha], -1)
    return replace(plain, exact=plain.rgba[:, 3] > 0)
