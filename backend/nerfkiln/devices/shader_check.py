"""The self-check's part for the shader: its colours and gradients on some kernels, against plain torch on the host."""

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.geometry import normalised
from nerfkiln.radiance.kernels import reference
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.shading.points import SurfacePoints
from nerfkiln.shading.poses import NORMAL_ROW, POSE_ROWS
from nerfkiln.shading.recipe import ShadingRecipe
from nerfkiln.shading.surroundings import Surroundings
from nerfkiln.shading.wrapper import new_shader, shading_kernels

_SHAPE = GridShape(coarsest=3, finest=16, table_bits=10)  # the finer levels are hashed
_PROBE_SIDE = 4  # texels: so smooth a sky that rounding a normal hardly changes its reflection
# Each back end draws its points in its own way. So there are few, which a step draws about equally often.
_POINTS, _BATCH = 16, 4096
_TOLERANCES = {"colours": 0.02, "gradient": 0.2}  # of the norm


def check_shader(runtime: Runtime, twin: Runtime) -> None:
    for kind, is_carried in (("shader", False), ("carried shader", True)):
        found, expected = shader_results(runtime, is_carried), shader_results(twin, is_carried)
        for name, truth in expected.items():
            error = float((found[name] - truth).norm() / truth.norm())
            if not error < _TOLERANCES[name.split()[0]]:
                raise ArithmeticError(f"its {kind} is {error:.0%} off the reference in the {name}")


def shader_results(runtime: Runtime, is_carried: bool) -> dict[str, Tensor]:
    """Colours, and what the optimiser holds after a step that moves nothing."""
    random = np.random.default_rng(0)
    probe = random.uniform(0.5, 2, (2 * _PROBE_SIDE, _PROBE_SIDE, 3)).astype(np.float16)
    # With no shell, and no loss on it, the height to which each point is lifted by chance does not matter.
    shader = new_shader(_SHAPE, 0.0, Surroundings(probe, runtime.device), runtime, is_carried=is_carried)
    recipe = ShadingRecipe(
        first_batch=_BATCH, last_batch=_BATCH, table_lr=0, network_lr=0, muon=True, height_weight=0, pass_weight=1
    )
    table = shader.encoding.table.detach()
    table.copy_(runtime.floats(random.normal(size=table.shape)).half())
    kernels, optimiser = shading_kernels(runtime)(shader, runtime), Optimiser(shader, reference, recipe)
    points = random_points(_POINTS, random)
    truth = SurfacePoints.of(points.to(runtime.device))
    poses = random_poses(_POINTS, random) if is_carried else None
    on_device = None if poses is None else poses.to(runtime.device)
    results = {"colours": kernels.colours(truth.places, truth.directions, not is_carried, on_device)}
    kernels.begin(points, optimiser, recipe, 0, poses)
    kernels.take_steps(0, 1, _BATCH, 0.0, False)
    gradients = optimiser.means | {"encoding.table": optimiser.variances["encoding.table"].sqrt()}
    results |= {f"gradient of {name}": gradient for name, gradient in gradients.items()}
    return {name: value.cpu() for name, value in results.items()}


def random_points(count: int, random: np.random.Generator) -> Tensor:
    """Packed as shading/points.py says."""
    points = random.random((count, 5, 4)).astype(np.float16)
    vectors = random.normal(size=(count, 2, 3))
    points[:, 1:3, :3] = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    points.view(np.uint16)[:, 0] = random.integers([1 << 16] * 3 + [1 << 15], size=(count, 4))
    return torch.from_numpy(points)


def random_poses(count: int, random: np.random.Generator) -> Tensor:
    """Packed as shading/poses.py says. Every fourth is a hole."""
    poses = random.normal(size=(count, POSE_ROWS, 4))
    poses[:, 0], poses[:, NORMAL_ROW, :3] = normalised(poses[:, 0]), normalised(poses[:, NORMAL_ROW, :3])
    poses[:, 2] = random.uniform(0, 0.5, (count, 4)) * (1, 1, 1, 0)
    poses[:, 1, :3], poses[:, 1, 3] = random.uniform(0, 2, (count, 3)), np.arange(count) % 4 == 3
    return torch.from_numpy(poses.astype(np.float16))
