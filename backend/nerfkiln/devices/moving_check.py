"""The self-check of a moving field's kernels: its values, rays and gradients, against plain torch on the host."""

from dataclasses import replace

import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.devices.self_check import gradients_of, one_pixel_views
from nerfkiln.interface import TrainingTask
from nerfkiln.methods import pick_implementation
from nerfkiln.methods.dynamic.field import MovingShape
from nerfkiln.methods.dynamic.time_grid import TimeLevel
from nerfkiln.radiance.learner import TrainState
from nerfkiln.radiance.method import RadianceImplementation
from nerfkiln.radiance.networks import GridShape
from nerfkiln.radiance.sampling import FAR, Rays
from nerfkiln.radiance.slabs import SLAB_GRID

# Smooth along a ray. Each grid has a level that is hashed, and one that is not yet open.
_SHAPE = MovingShape(
    GridShape(coarsest=2, finest=10, table_bits=10),
    (0.0,) * 7 + (0.5,),
    (TimeLevel(2, 3, 0.1), TimeLevel(7, 4, 0.02), TimeLevel(3, 1, 0.05, 0.5)),
    (TimeLevel(3, 2, 0.5), TimeLevel(8, 5, 0.5, 0.0, True), TimeLevel(2, 1, 0.5, 0.5, True)),
    time_bits=10,
    slabs=3,
)
_TIE = (0.3, 0.6, 0.5, 0.8, 0.4, 0.5, 0.55, 0.7, 0.006, 0.0, 0.008, 0.0)  # just one, so that every stepper draws it
_POINTS, _STEP_LENGTH = 40, 1 / 48
_TOLERANCES = {"values": 0.03, "gradient": 0.2}  # of the norm. The two sides jitter their training rays differently


def check_moving(runtime: Runtime, twin: Runtime) -> float:
    """Returns the largest error, as a share of its tolerance."""
    found, expected, shares = moving_results(runtime), moving_results(twin), []
    for name, truth in expected.items():
        error = float((found[name] - truth).norm() / truth.norm())
        shares.append(error / _TOLERANCES[name.split()[0]])
        if not shares[-1] < 1:
            raise ArithmeticError(f"its moving field is {error:.0%} off the reference in the {name}")
    return max(shares)


def moving_results(runtime: Runtime) -> dict[str, Tensor]:
    task = one_pixel_views(unbounded=False)
    cameras = [replace(each, time=view / (len(task.views.cameras) - 1)) for view, each in enumerate(task.views.cameras)]
    task = replace(task, views=replace(task.views, cameras=cameras), ties=torch.tensor([_TIE]))
    implementation, train = rough_training(runtime, task)
    rays = random_rays(_POINTS, runtime.device)
    density, colour = train.model.renderer.colour(rays.origins + 0.5, rays.times, rays.directions)
    values = {"density": density, "colour": colour, "rays": train.model.renderer.rays(rays, _STEP_LENGTH, None).rgba}
    results = {f"values of its {name}": each.cpu() for name, each in values.items()}
    return results | {f"gradient of {name}": each for name, each in gradients_of(implementation, train).items()}


def rough_training(runtime: Runtime, task: TrainingTask) -> tuple[RadianceImplementation, TrainState]:
    """Of a field with random tables, and with half of its space empty in a different way in each slab."""
    implementation, _ = pick_implementation("dynamic", runtime)
    assert isinstance(implementation, RadianceImplementation)
    model, generator = implementation.build(task.header, _SHAPE), torch.Generator().manual_seed(0)
    for name, table in model.volume.field.named_parameters():
        if name.endswith("table"):
            table.detach().copy_((0.5 * torch.randn(table.shape, generator=generator)).half())
    quarters = torch.rand(_SHAPE.slabs, 4, 1, 4, 1, 4, 1, generator=generator) < 0.5
    cells = quarters.expand(-1, *(4, SLAB_GRID // 4) * 3).reshape(-1, *(SLAB_GRID,) * 3)
    model.volume.set_slabs(slice(None), cells)
    return implementation, implementation.start(task, model).train


def random_rays(count: int, device: torch.device) -> Rays:
    """They start within the cube."""
    chance = torch.rand(count, 7, generator=torch.Generator().manual_seed(0)).to(device)
    origins, directions = chance[:, :3] - 0.5, torch.nn.functional.normalize(chance[:, 3:6] - 0.5)
    zeros = torch.zeros(count, device=device)
    return Rays(origins, directions, zeros, zeros + FAR, zeros + 0.5, chance[:, 6], zeros)
