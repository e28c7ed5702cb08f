"""Scores on the held-out views, over white."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nerfkiln import images
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.evaluation.metrics import over_white, psnr, ssim
from nerfkiln.model import Model

_QUICK_VIEWS = 8
_QUICK_PIXELS, _QUICK_PIXELS_ON_SLOW_KERNELS = 4096, 256  # in each


@dataclass(frozen=True, eq=False)
class ViewScore:
    frame: Frame
    truth: np.ndarray  # (height, width, 3) display values over white
    render: np.ndarray
    psnr: float
    ssim: float


def score_views(model: Model, dataset: Dataset) -> Iterator[ViewScore]:
    """Every pixel of every held-out view, but for those that its mask ignores."""
    if not dataset.test:
        raise KilnError(f"{dataset.path} has no held-out views to score. Add a test split, or more images.")
    for frame in dataset.test:
        truth = over_white(images.read_rgba(frame.image))
        render = over_white(model.encoding.to_display(model.render(frame.camera).rgba))
        usable = images.read_mask(frame)
        if not usable.all() and usable.any():
            masked = np.where(usable[..., None], render, truth)
            yield ViewScore(frame, truth, render, psnr(truth[usable], render[usable]), ssim(truth, masked))
        else:
            yield ViewScore(frame, truth, render, psnr(truth, render), ssim(truth, render))


class QuickScore:
    """The PSNR of a fixed random sample of the held-out pixels, quick enough to take while training runs."""

    def __init__(self, model: Model, dataset: Dataset) -> None:
        self._model = model
        self._frames = dataset.test[:: -(-len(dataset.test) // _QUICK_VIEWS) or 1]
        is_slow = model.runtime.device.type == "cpu" and model.runtime.kernels != "fused"
        self._count = _QUICK_PIXELS_ON_SLOW_KERNELS if is_slow else _QUICK_PIXELS
        self._random = np.random.default_rng(0)
        self._samples: list[tuple[np.ndarray, np.ndarray]] = []  # each view's pixels and their true colours

    def psnr(self) -> float | None:
        scores = list(self.scores())
        return float(np.mean(scores)) if scores else None

    def scores(self) -> Iterator[float]:
        """The PSNR of one view after another. Each is read when it is first needed."""
        model = self._model
        for index, frame in enumerate(self._frames):
            if index == len(self._samples):
                self._samples.append(self._sample(frame))
            pixels, truth = self._samples[index]
            if len(pixels):
                rgba = model.render_view(model.view(frame.camera), pixels).rgba
                yield psnr(truth, over_white(model.encoding.to_display(rgba)))

    def _sample(self, frame: Frame) -> tuple[np.ndarray, np.ndarray]:
        """Stratified, over the pixels that the mask leaves."""
        usable = np.flatnonzero(images.read_mask(frame))
        count = min(self._count, len(usable))
        chosen = usable[((np.arange(count) + self._random.random(count)) * (len(usable) / max(count, 1))).astype(int)]
        rows, columns = np.divmod(chosen, frame.camera.width)
        truth = images.read_rgba8(frame.image)[rows, columns] / np.float32(255)
        return np.stack([columns, rows], -1), over_white(truth)
