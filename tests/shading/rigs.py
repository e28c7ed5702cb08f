"""A shader with random weights, and random points for it to learn from."""

import numpy as np
import torch

from nerfkiln.radiance.kernels import reference
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.shading.recipe import ShadingRecipe
from nerfkiln.shading.surroundings import Surroundings
from nerfkiln.shading.wrapper import new_shader, shading_kernels
from tests.shading.chrome import probe

SHAPE = GridShape(coarsest=3, finest=40, table_bits=10)
SURROUNDINGS = Surroundings(probe().astype(np.float16), torch.device("cpu"))


def random_shader(runtime, is_carried=False):
    shader = new_shader(SHAPE, 0.01, SURROUNDINGS, runtime, is_carried=is_carried)
    table = shader.encoding.table.detach()
    table.copy_(torch.randn(table.shape, generator=torch.Generator().manual_seed(0)).half())
    return shader


def random_points(count):
    """Packed."""
    random = np.random.default_rng(0)
    points = random.random((count, 5, 4))
    vectors = random.normal(size=(count, 2, 3))
    points[:, 1:3, :3] = vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
    points[:, 3, :3] *= 30 ** random.random((count, 1))  # some beyond the limit of the error
    points[:, 4, :3] = 0.2 * random.normal(size=(count, 3))
    packed = points.astype(np.float16)
    packed.view(np.uint16)[:, 0] = random.integers(1 << 16, size=(count, 4))
    return torch.from_numpy(packed)


def begun(runtime, points, poses=None, **changes):
    """Its kernels, ready to train, then the shader, its optimiser and the recipe."""
    shader = random_shader(runtime, poses is not None)
    recipe = ShadingRecipe(first_batch=1024, last_batch=1024, table_lr=0.01, network_lr=0.01, muon=True, **changes)
    kernels, optimiser = shading_kernels(runtime)(shader, runtime), Optimiser(shader, reference, recipe)
    kernels.begin(points, optimiser, recipe, 0, poses)
    return kernels, shader, optimiser, recipe
