"""LPIPS (Zhang et al. 2018) on VGG-16, version 0.1, which is the one that the NeRF papers report.

The `lpips` package and torchmetrics both build the network with torchvision, which imports only beside the very build
of torch that it was compiled for, and `--lpips-weights` must work with nothing more installed. So the network's 13
convolutions are run here. The tests hold the score to the `lpips` package's.
"""

import importlib.util
import pickle
from pathlib import Path

import numpy as np
import safetensors
import torch
from torch import Tensor
from torch.nn import functional

from nerfkiln.core.errors import KilnError

BACKBONE_FILE = "model.safetensors"
CALIBRATION_FILE = "vgg.pth"
BACKBONE_REPOSITORY = "timm/vgg16.tv_in1k"  # torchvision's ImageNet weights, on the Hugging Face hub
# The convolutions of each block, by their numbers in torchvision's `features`, and the block's channels.
BLOCKS = (((0, 2), 64), ((5, 7), 128), ((10, 12, 14), 256), ((17, 19, 21), 512), ((24, 26, 28), 512))
_IMAGENET_MEAN = (0.485, 0.456, 0.406)
_IMAGENET_DEVIATION = (0.229, 0.224, 0.225)
_SMALLEST_SIDE = 16  # pixels, which four poolings bring down to one
_USE_A_FOLDER = f"give --lpips-weights a folder with {BACKBONE_FILE} and {CALIBRATION_FILE}"


class Lpips:
    """With no `folder` of weights, the backbone comes from the hub and the calibration from its authors' package."""

    def __init__(self, folder: Path | None, device: torch.device) -> None:
        calibration = folder / CALIBRATION_FILE if folder else _installed_calibration()
        backbone = folder / BACKBONE_FILE if folder else _downloaded_backbone()
        self._device = device
        try:
            with safetensors.safe_open(backbone, "pt") as file:
                self._blocks = [
                    [
                        [file.get_tensor(f"features.{n}.{part}").float().to(device) for part in ("weight", "bias")]
                        for n in numbers
                    ]
                    for numbers, _ in BLOCKS
                ]
            # It is published in no other form. `weights_only` builds tensors alone, and runs no code from the file.
            stored = torch.load(calibration, device, weights_only=True)
            self._scales = [stored[f"lin{n}.model.1.weight"].view(size, 1, 1) for n, (_, size) in enumerate(BLOCKS)]
            self(*np.zeros((2, _SMALLEST_SIDE, _SMALLEST_SIDE, 3)))  # Weights of the wrong shape fail here.
        except (OSError, EOFError, LookupError, RuntimeError, pickle.PickleError, safetensors.SafetensorError) as error:
            cause = (str(error) or "it is empty").splitlines()[0][:200]
            raise KilnError(f"Cannot read the weights of LPIPS ({cause}). To mend it, {_USE_A_FOLDER}.") from error

    @torch.no_grad()
    def __call__(self, truth: np.ndarray, render: np.ndarray) -> float:
        """Of two (height, width, 3) pictures of display values, 0 to 1. Lower is better."""
        if min(truth.shape[:2]) < _SMALLEST_SIDE:
            raise KilnError(f"LPIPS needs pictures of {_SMALLEST_SIDE} pixels a side or more. Score without it.")
        pair = (np.stack([truth, render]) - _IMAGENET_MEAN) / _IMAGENET_DEVIATION
        values = torch.as_tensor(pair, dtype=torch.float32, device=self._device).permute(0, 3, 1, 2)
        total = 0.0
        for index, (block, scale) in enumerate(zip(self._blocks, self._scales, strict=True)):
            values = functional.max_pool2d(values, 2) if index else values
            for weight, bias in block:
                values = functional.conv2d(values, weight, bias, padding=1).relu_()
            total += float((scale * (_unit(values[0]) - _unit(values[1])).square()).sum(0).mean())
        return total


def _unit(features: Tensor) -> Tensor:
    return features / (features.square().sum(0).sqrt() + 1e-10)


def _installed_calibration() -> Path:
    """The package is found but not imported, since that would import torchvision."""
    found = [importlib.util.find_spec(name) for name in ("lpips", "huggingface_hub")]
    if not (found[0] and found[0].origin and found[1]):
        raise KilnError(f"LPIPS is an extra. Install nerfkiln[lpips] with pip, or {_USE_A_FOLDER}.")
    return Path(found[0].origin).parent / "weights" / "v0.1" / CALIBRATION_FILE


def _downloaded_backbone() -> Path:
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(BACKBONE_REPOSITORY, BACKBONE_FILE))
    except Exception as error:  # The hub's errors come from several libraries, and share no base.
        raise KilnError(
            f"Cannot download {BACKBONE_REPOSITORY} from the Hugging Face hub ({type(error).__name__}). "
            f"Check the connection, or {_USE_A_FOLDER}."
        ) from error
