"""Scores on the held-out views, over white. Nothing here feeds back into training."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nerfkiln import images
from nerfkiln.formats.dataset import Dataset, Frame
from nerfkiln.formats.errors import KilnError
from nerfkiln.model.model import Model
from nerfkiln.training.metrics import over_white, psnr, ssim

_GLIMPSE_VIEWS = 8
_GLIMPSE_RAYS = 4096  # in each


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


class Glimpse:
    """A fixed scatter of held-out pixels, quick enough to score while training runs."""

    def __init__(self, dataset: Dataset, rays_a_view: int = _GLIMPSE_RAYS) -> None:
        random = np.random.default_rng(0)
        self._views = []
        for frame in dataset.test[:: -(-len(dataset.test) // _GLIMPSE_VIEWS) or 1]:
            usable = np.flatnonzero(images.read_mask(frame))
            if not len(usable):
                continue
            chosen = usable[
                ((np.arange(rays_a_view) + random.random(rays_a_view)) * len(usable) / rays_a_view).astype(int)
            ]
            rows, columns = np.divmod(chosen, frame.camera.width)
            truth = over_white(images.read_rgba8(frame.image)[rows, columns] / np.float32(255))
            self._views.append((frame.camera.rays(np.stack([columns, rows], -1) + 0.5), frame.camera.time or 0, truth))

    def psnr(self, model: Model) -> float | None:
        scores = [
            psnr(truth, over_white(model.encoding.to_display(model.at(time).render_rays(*rays).rgba)))
            for rays, time, truth in self._views
        ]
        return float(np.mean(scores)) if scores else None
