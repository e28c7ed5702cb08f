"""What each part is trained on, and for how long."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from nerfkiln.blocks.layout import Block, grown, within
from nerfkiln.core.cameras import Camera
from nerfkiln.training.blocks.survey import Survey

Kind = Literal["coarse", "fine", "guide"]

_PATCHES = 24  # along a block's side, by which views are judged
# Views are taken until they give this share of what all would, or are this many. The worth of a patch is a power of its
# pixels, so it grows ever more slowly: a coarse part wants to see everything once, and a fine one again and again.
_CHOICES = {"coarse": (0.15, 0.9, 32), "fine": (0.5, 0.985, 400), "guide": (0.15, 0.99, 400)}
_WINDOW_MARGIN = 3  # squares of the survey
# Of a block's budget, by whether it has true triangles. Reading those takes long, and their fine part is soon learned.
_COARSE_SHARES = {False: 0.08, True: 0.2}
_GUIDE_SHARE = 0.2  # of the whole


@dataclass(frozen=True)
class Job:
    """All that tells one part's training from another's, as JSON holds it."""

    kind: Kind
    block: int  # the guide's is -1
    box: list[list[float]]
    overlap: float
    windows: list[list[int]]  # a view's number, and its pixels that matter: left, top, right and bottom. The best first
    pixels: float  # about how many of those show the block
    footprint: float  # the usual width of one there
    share: float  # of the budget
    begins_as: str = ""  # the digest of a part to go on from

    @property
    def name(self) -> str:
        return "guide" if self.kind == "guide" else f"{self.block}.{self.kind}"

    @property
    def bounds(self) -> Block:
        return Block(np.array(self.box), np.array(self.box), self.overlap)


def block_jobs(
    blocks: dict[int, Block], kinds: Sequence[Kind], survey: Survey, cameras: list[Camera], has_scenery: bool
) -> list[Job]:
    """A kind for all of the blocks, and then the next, so that a place is soon whole. Shares are yet to add up to 1."""
    jobs, coarse = [], _COARSE_SHARES[has_scenery]
    for index, block in blocks.items():
        seen = survey[np.flatnonzero(within(survey.points, block.reach))]
        # A block with four times the pixels has more to learn, but also sees the same things more often.
        weight = float(seen.pixels.sum()) ** 0.5
        for kind in kinds:
            share = weight * (coarse if kind == "coarse" else 1 - coarse)
            jobs.append(_job(kind, index, block, seen, cameras, share))
    return sorted(jobs, key=lambda job: kinds.index(job.kind))


def guide_job(survey: Survey, cameras: list[Camera], others: list[Job]) -> Job:
    box = np.stack([survey.points.min(0), survey.points.max(0)])
    side = float(max(np.ptp(box, axis=0).max(), survey.depths.max()))
    share = sum(job.share for job in others) * _GUIDE_SHARE / (1 - _GUIDE_SHARE) or 1.0
    return _job("guide", -1, Block(box, grown(box, side / 100), side / 100), survey, cameras, share)


def with_whole_shares(jobs: list[Job]) -> list[Job]:
    total = sum(job.share for job in jobs)
    return [replace(job, share=job.share / total) for job in jobs]


def _job(kind: Kind, index: int, block: Block, seen: Survey, cameras: list[Camera], share: float) -> Job:
    windows, pixels = [], 0.0
    for view in _best_views(block, seen, cameras, *_CHOICES[kind]):
        rows = slice(*np.searchsorted(seen.views, [view, view + 1]))
        margin, size = _WINDOW_MARGIN * seen.pixels[rows][0] ** 0.5, cameras[view].lens[:2]
        corners = np.stack([seen.positions[rows].min(0) - margin, seen.positions[rows].max(0) + margin + 1])
        windows.append([view, *corners.clip(0, size).astype(int).ravel().tolist()])
        pixels += float(seen.pixels[rows].sum())
    return Job(
        kind, index, block.box.tolist(), block.overlap, windows, pixels, float(np.median(seen.footprints)), share
    )


def _best_views(block: Block, seen: Survey, cameras: list[Camera], power: float, enough: float, most: int) -> list[int]:
    """Greedily, each the one that adds the most. A patch that is seen from another side counts as another patch."""
    views, rows = np.unique(seen.views, return_inverse=True)
    headings = seen.points - np.array([cameras[view].position for view in views])[rows]
    axes = np.abs(headings).argmax(1)
    sides = 2 * axes + (headings[np.arange(len(axes)), axes] > 0)
    cells = ((block.space().to_model(seen.points) + 0.5) * _PATCHES).astype(int).clip(0, _PATCHES - 1)
    patches = np.unique(np.ravel_multi_index((*cells.T, sides), (*[_PATCHES] * 3, 6)), return_inverse=True)[1]
    given = sparse.csr_array((seen.pixels.astype(float), (rows, patches)))
    had, wanted = np.zeros(given.shape[1]), enough * (given.sum(0) ** power).sum()
    gains = np.full(len(views), np.inf)
    chosen: list[int] = []
    while len(chosen) < min(most, len(views)) and (had**power).sum() < wanted:
        # A view's gain only ever falls, so only the leader's needs to be found again.
        best = int(gains.argmax())
        span = slice(*given.indptr[best : best + 2])
        where, amounts = given.indices[span], given.data[span]
        gains[best] = ((had[where] + amounts) ** power - had[where] ** power).sum()
        if gains.argmax() == best:
            had[where] += amounts
            gains[best] = -1
            chosen.append(int(views[best]))
    return chosen
