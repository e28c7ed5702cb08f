"""A model on a card and its twin in plain torch on the host, in the same state. Nothing here needs Warp."""

import copy
from dataclasses import dataclass, replace
from pathlib import Path
from unittest import mock

import torch

from nerfkiln import load_model
from nerfkiln.compute.cuda import driver
from nerfkiln.compute.runtime import Runtime
from nerfkiln.methods.hashgrid.cuda.stepper import CudaStepper
from nerfkiln.methods.hashgrid.design import DESIGN
from nerfkiln.radiance.learner import StepBatch
from nerfkiln.radiance.networks import GridShape, Network
from nerfkiln.radiance.torch_stepper import _LOSS_SCALE, TorchStepper
from tests.cuda.emulator import EmulatedRuntime
from tests.runs import on_cpu, start
from tests.scenes import write_ball_dataset

STEP_NUMBER = 7
STEP_LENGTH = 1 / 64
NO_ROULETTE = {"shading_roulette": 1e-9, "backward_roulette": 0.0}


def runtime_of(card):
    return (EmulatedRuntime if card.device.type == "cpu" else Runtime)(card.device, "fused", 1, card.target)


def using(card):
    """Implementations that are made in this context take `card`."""
    return mock.patch.object(driver, "card_of", lambda device: card)


def relative_error(found, expected):
    found, expected = (torch.as_tensor(each).detach().cpu().double() for each in (found, expected))
    assert expected.any()
    return float((found - expected).norm() / expected.norm())


def rounded_networks():
    """Torch's networks, with their weights and activations rounded to halves as the tensor cores take them.

    Otherwise rounding would switch different rectifiers on the two sides, and hide any small mistake.
    """

    def rounded(values):
        return values + (values.half().float() - values).detach()

    def forward(network, values):
        for index, weights in enumerate(network.weights):
            values = rounded(values.relu() if index else values) @ rounded(weights)
        return values

    return mock.patch.object(Network, "forward", forward)


def roughen(volume, thickening=0.0, brightening=1.0):
    """Give an untrained volume hills and holes of every density and colour, the same on every device."""
    generator, field = torch.Generator().manual_seed(0), volume.field
    table, (density_in, density_out, _, _, colour_out) = field.encoding.table, field.layers
    with torch.no_grad():
        table.copy_((0.5 * torch.randn(table.shape, generator=generator)).half())
        density_in[:8] *= 3  # the coarse levels
        density_out[:, 0] = 2 * (density_out[:, 0] - density_out[:, 0].mean()) + thickening
        colour_out *= brightening
    holes = torch.rand(16, 16, 16, generator=generator) < 0.4
    specks = torch.rand(volume.occupied.shape, generator=generator) < 0.1
    volume.occupied &= ~(torch.kron(holes, torch.ones(8, 8, 8, dtype=torch.bool)) | specks).to(table.device)
    volume.revision += 1


@dataclass(frozen=True)
class Scene:
    """A dataset, and a run on it that has taken no step, but whose field is rough."""

    folder: Path

    @staticmethod
    def make(folder, looks=None, options=None, levels=8, **roughness):
        write_ball_dataset(folder, views=12, size=32, **looks or {})
        # Some volumes are hashed, and some not.
        shape = GridShape(
            levels, coarsest=8, finest=100, table_bits=13, planes={8: (70,), 12: (30, 70)}.get(levels, ())
        )
        with mock.patch.dict(vars(DESIGN), choose_shape=lambda workload: shape):
            trainer = start(folder, on_cpu("reference"), steps=10, **options or {})
        roughen(trainer.learner.model.volume, **roughness)
        trainer.learner.model.step_length = STEP_LENGTH
        trainer.learner.train.error_map.draw_table.random_(
            len(trainer.learner.train.error_map.errors), generator=torch.Generator().manual_seed(0)
        )
        trainer.save(folder / "model.nerf", exact=True)
        return Scene(folder)

    def learner(self, card=None):
        """On a card, or else the twin."""
        with using(card):
            return start(
                self.folder, runtime_of(card) if card else on_cpu("reference"), self.folder / "model.nerf"
            ).learner

    def model(self, card=None):
        with using(card):
            return load_model(self.folder / "model.nerf", runtime_of(card) if card else on_cpu("reference"))


def with_recipe(train, **changes):
    return replace(train, recipe=replace(train.recipe, **changes))


def take_step(stepper, rays, step_number=STEP_NUMBER, lr_scale=1.0):
    stepper.samples_per_ray[0] = 16
    return stepper.run(StepBatch(step_number, 1, STEP_LENGTH, 16 * rays + 8, lr_scale))


def spoiled_stepper(card, train):
    """One whose scratch memory holds rubbish, as a card's would."""
    stepper = CudaStepper(card, train)
    for name in ("shaded", "thin_samples", "kept", "network"):
        stepper.engine.job.tensors[name].view(torch.uint8).fill_(255)
    return stepper


def random_bits(seed, number):
    """`Random` of kernels/warp.h."""
    value = (seed + (number + 1) * 0x9E3779B97F4A7C15) % 2**64
    value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
    value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
    return value ^ value >> 31


def take_twin_step(train, job, rays, kind=TorchStepper):
    """On the pixels that the job drew. Returns their blocks."""
    table, across, drawn = train.error_map.draw_table, train.error_map.across, []
    for ray in range(rays):
        seed = random_bits(job.seed ^ (job.step_number << 32 | ray), 0)
        entry, x, y, jitter = (random_bits(seed, number) >> 32 for number in range(4))
        block = int(table[entry * len(table) >> 32])
        camera = train.views.cameras[block // across**2]
        x = (block % across * camera.width + (x * camera.width >> 32)) // across
        y = (block // across % across * camera.height + (y * camera.height >> 32)) // across
        drawn.append((block, x, y, jitter >> 8))
    block, x, y, jitter = torch.tensor(drawn).unbind(1)
    optimiser, twin = train.optimiser, kind(replace(train, optimiser=copy.copy(train.optimiser)))
    twin._state.optimiser.step = lambda gradients, lr: optimiser.step([each / _LOSS_SCALE for each in gradients], lr)
    twin.rows = twin.pixels.gather(block, x, y, jitter / 2**24)
    twin.step_length.fill_(job.step_length)
    twin.lr_scale.fill_(1)
    with rounded_networks():
        twin.step()
    return block
