"""Fitting a field to one picture."""

import time
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.runtime import Runtime, torch_threads
from nerfkiln.fields.field import Setting
from nerfkiln.fields.picture import PictureField

_CPU_BATCH, _GPU_BATCH = 2048, 65536  # pixels
_NETWORK_RATE, _TABLE_RATE = 4e-3, 2e-2
_WARM_UP = 20  # steps


@dataclass(frozen=True)
class PictureFit:
    picture: np.ndarray  # (height, width, 3)
    seconds: float


def fit_picture(
    picture: np.ndarray, encoding: str, steps: int, runtime: Runtime, report: Callable[[float], None]
) -> PictureFit:
    """Train on random pixels of (height, width, 3) display values, and return what the field then shows."""
    height, width = picture.shape[:2]
    side, device, generator = max(height, width), runtime.device, torch.Generator().manual_seed(0)
    truth = torch.as_tensor(picture.reshape(-1, 3), dtype=torch.float32, device=device)
    batch = _CPU_BATCH if device.type == "cpu" else _GPU_BATCH

    def places(pixels: Tensor) -> Tensor:
        return torch.stack([2 * (pixels % width) + 1 - width, 2 * (pixels // width) + 1 - height], -1) / side

    with torch_threads(runtime.threads):
        field = PictureField(encoding, side, Setting(runtime.operations, device, False, generator))
        rates = [
            (value, _TABLE_RATE if name.endswith("table") else _NETWORK_RATE)
            for name, value in field.named_parameters()
        ]
        optimiser = torch.optim.Adam(
            [{"params": [value], "lr": rate} for value, rate in rates], betas=(0.9, 0.99), eps=1e-12, fused=True
        )
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimiser, lambda step: min((step + 1) / _WARM_UP, 1, 2 * (1 - step / steps))
        )
        started = time.perf_counter()
        for step in range(steps):
            pixels = torch.randint(len(truth), (batch,), generator=generator).to(device)
            optimiser.zero_grad()
            (field(places(pixels)) - truth[pixels]).square().mean().backward()
            optimiser.step()
            schedule.step()
            report((step + 1) / steps)
        seconds = time.perf_counter() - started
        with torch.no_grad():
            parts = [field(places(pixels)) for pixels in torch.arange(len(truth), device=device).split(4 * batch)]
    return PictureFit(torch.cat(parts).clamp(0, 1).view(height, width, 3).cpu().numpy(), seconds)
