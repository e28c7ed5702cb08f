"""The checks of a fused rasteriser against its twin. The CPU's tests and the card's share them."""

from dataclasses import replace

import numpy as np
import torch

from nerfkiln.core.cameras import Distortion, look_at
from nerfkiln.core.geometry import Region, region_table
from nerfkiln.core.view import View
from nerfkiln.devices.splat_check import CAMERA, SPACE, random_table, step_results
from nerfkiln.methods.splats.lenses import lens_of
from nerfkiln.methods.splats.twin import TorchRasteriser
from tests.cuda.rigs import relative_error
from tests.runs import on_cpu

VIEWS = {
    "pinhole": View(CAMERA),
    "distorted": View(replace(CAMERA, distortion=Distortion(-0.2, 0.05, 0.01, 0, 0.02, -0.01))),
    "orthographic": View(replace(CAMERA, projection="orthographic", fx=50, fy=50)),
    "inside": View(replace(CAMERA, pose=look_at(np.array([0.1, 0.2, 0.0]), np.ones(3)), fx=30, fy=30), near=0.05),
    "mirrored": View(CAMERA, matrix=np.diag([-1.2, 0.8, 1, 1]), far=1.6),
}
REGIONS = [Region("box", True, np.diag([0.4, 0.3, 0.5, 1])), Region("sphere", False, np.diag([0.3, 0.3, 0.3, 1]))]
# Each lesson's view, and how it differs from the plainest.
LESSONS = {
    "plain": ("pinhole", {}),
    "light": ("distorted", {"is_linear": True}),
    "glossy": ("pinhole", {"is_linear": True, "is_glossy": True}),
    "undimmed": ("orthographic", {"is_antialiased": False, "degree": 1}),
    "crowded": ("inside", {"size": 0.08}),
}


def picture_errors(rasteriser, name, device="cpu", **kind):
    lens = lens_of(VIEWS[name], SPACE)
    regions = torch.tensor(region_table(REGIONS, np.eye(4)), dtype=torch.float32) if name == "mirrored" else None
    found = rasteriser.draw(random_table(device=device, **kind), lens, None if regions is None else regions.to(device))
    expected = TorchRasteriser(on_cpu("reference")).draw(random_table(**kind), lens, regions)
    errors = {plane: relative_error(getattr(found, plane), getattr(expected, plane)) for plane in ("rgba", "depth")}
    return errors | {"surface": float(((found.surface.cpu() - expected.surface).abs() > 1e-3).float().mean())}


def stepped(rasteriser, name, device="cpu", steps=2):
    view, kind = LESSONS[name]
    return step_results(rasteriser, random_table(device=device, **kind), lens_of(VIEWS[view], SPACE), steps)


def step_errors(rasteriser, name, device="cpu", steps=2):
    found = stepped(rasteriser, name, device, steps)
    expected = stepped(TorchRasteriser(on_cpu("reference")), name, steps=steps)
    return {key: relative_error(found[key], expected[key]) for key in expected}
