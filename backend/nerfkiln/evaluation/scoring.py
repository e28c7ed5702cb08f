"""Scores on the held-out views, over white. Nothing here feeds back into training."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from nerfkiln import images
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.dataset import Dataset, Frame
from nerfkiln.evaluation.metrics import over_white, psnr, ssim
from nerfkiln.model.model import Model
from nerfkiln.model.picture import EDGE_RAYS, is_steep

_GLIMPSE_VIEWS = 8
_GLIMPSE_RAYS = 4096  # in each

_Scatter = tuple[tuple[np.ndarray, np.ndarray], np.ndarray, np.ndarray]  # rays, each pixel's count, true colours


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
    """A fixed scatter of held-out pixels, quick enough to score while training runs."""

    def __init__(self, model: Model, dataset: Dataset) -> None:
        self._model = model
        rays_a_view = _GLIMPSE_RAYS if model.fused or not model.volume.occupied.is_cpu else 256
        self._frames = dataset.test[:: -(-len(dataset.test) // _GLIMPSE_VIEWS) or 1]
        self._rays_a_view, self._random = rays_a_view, np.random.default_rng(0)
        self._scatters: list[_Scatter | None] = []

    def psnr(self) -> float | None:
        scores = list(self.scores())
        return float(np.mean(scores)) if scores else None

    def scores(self) -> Iterator[float]:
        """The PSNR of one view after another. Each is read when it is first needed."""
        model = self._model
        for index, frame in enumerate(self._frames):
            if index == len(self._scatters):
                self._scatters.append(self._scatter(frame))
            if scatter := self._scatters[index]:
                rays, counts, truth = scatter
                rgba = model.at(frame.camera.time or 0).render_rays(*rays).rgba
                rgba = np.add.reduceat(rgba, counts.cumsum() - counts) / counts[:, None]
                yield psnr(truth, over_white(model.encoding.to_display(rgba)))

    def _scatter(self, frame: Frame) -> _Scatter | None:
        usable, count = np.flatnonzero(images.read_mask(frame)), self._rays_a_view
        if not len(usable):
            return None
        chosen = usable[((np.arange(count) + self._random.random(count)) * len(usable) / count).astype(int)]
        rows, columns = np.divmod(chosen, frame.camera.width)
        rgba = images.read_rgba8(frame.image)
        # As in a whole picture, a pixel on the silhouette takes several rays.
        on_edge = is_steep(rgba[..., 3] / np.float32(255))[rows, columns]
        counts = np.where(on_edge, len(EDGE_RAYS), 1)
        pixels = np.repeat(np.stack([columns, rows], -1) + 0.5, counts, 0)
        pixels[np.repeat(on_edge, counts)] += np.tile(EDGE_RAYS, (on_edge.sum(), 1))
        return frame.camera.rays(pixels), counts, over_white(rgba[rows, columns] / np.float32(255))
