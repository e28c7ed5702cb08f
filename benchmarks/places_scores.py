"""How `benchmarks.places` judges a model: its score, its seams, and how steady it is in flight.

Pictures are compared in display values on white, over the pixels that either of them covers.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from nerfkiln import Camera, Model
from nerfkiln.blocks.layout import BOUNDLESS, within

STRIP = 2.0  # overlaps: a pixel is near a border if its surface lies within so many of it
_FEWEST_PIXELS = 1500  # on each side of a border in one view, for their mean error to be worth comparing
_SAME_SURFACE = 0.02  # of the depth, between one frame and the next


@dataclass(frozen=True)
class Shot:
    camera: Camera
    rgba: np.ndarray  # display values, with straight alpha
    depth: np.ndarray

    @staticmethod
    def of(model: Model, camera: Camera) -> "Shot":
        picture = model.render(camera)
        return Shot(camera, model.encoding.to_display(picture.rgba), picture.surface)

    @property
    def points(self) -> np.ndarray:
        return self.camera.unproject(self.camera.pixel_centres(), self.depth)


def on_white(rgba: np.ndarray) -> np.ndarray:
    return 1 + (rgba[..., :3] - 1) * rgba[..., 3:]


def psnr(truth: np.ndarray, shot: Shot) -> float:
    covered = np.maximum(truth[..., 3], shot.rgba[..., 3]) > 0.5
    return float(-10 * np.log10(np.square(on_white(truth) - on_white(shot.rgba))[covered].mean()))


class Borders:
    def __init__(self, model: Model) -> None:
        self._blocks = model.representation.layout.blocks

    def locate(self, shot: Shot) -> tuple[np.ndarray, np.ndarray]:
        """For each pixel, the number of the block that its surface is in, or -1, and whether that is near a border."""
        points, owners = shot.points, np.full(shot.depth.shape, -1)
        is_near = np.zeros(shot.depth.shape, bool)
        for index, block in enumerate(self._blocks):
            inside = within(points, block.cell) & (shot.depth > 0)
            gaps = np.abs(points[inside][:, None] - block.cell)[:, np.abs(block.cell) < BOUNDLESS]
            owners[inside], is_near[inside] = index, gaps.min(1, initial=np.inf) < STRIP * block.overlap
        return owners, is_near

    def spoiled(self, shot: Shot, share: float = 0.12) -> Shot:
        """With every other block darker, which any measure of seams must notice."""
        darker = 1 - share * (self.locate(shot)[0] % 2 == 0)
        return replace(shot, rgba=shot.rgba * np.dstack([darker] * 3 + [np.ones_like(darker)]))

    def seams(self, truths: list[np.ndarray], shots: list[Shot]) -> dict[str, float]:
        """`step` is how far the median error jumps from one side of a border to the other, of 255, as a root mean
        square. `error_near_borders` is over that elsewhere. `cracks` is the share of solid pixels there that let the
        sky through."""
        steps, squares, cracks = [], {True: [], False: []}, []
        for truth, shot in zip(truths, shots, strict=True):
            (owners, is_near), error = self.locate(shot), (on_white(shot.rgba) - on_white(truth)).mean(-1)
            for near in squares:
                squares[near].append(np.square(error[(owners >= 0) & (is_near == near)]))
            is_solid = ndimage.binary_erosion(truth[..., 3] > 0.99, iterations=4)
            cracks.append((shot.rgba[..., 3] < 0.9)[is_solid & ndimage.binary_dilation(is_near, iterations=2)])
            sides = {owner: is_near & (owners == owner) for owner in np.unique(owners[is_near])}
            reaches = {owner: ndimage.maximum_filter(side, 41) for owner, side in sides.items()}
            for one, other in itertools.combinations(sides, 2):
                pair = sides[one] & reaches[other], sides[other] & reaches[one]
                if min(map(np.count_nonzero, pair)) >= _FEWEST_PIXELS:
                    steps.append(np.median(error[pair[0]]) - np.median(error[pair[1]]))
        near, elsewhere = (np.concatenate(squares[near]).mean() for near in (True, False))
        return {
            "borders": len(steps),
            "step": round(255 * float(np.sqrt(np.mean(np.square(steps)))), 2),
            "error_near_borders": round(float(np.sqrt(near / elsewhere)), 2),
            "cracks": round(float(np.concatenate(cracks).mean()), 5),
        }

    def steadiness(self, shots: list[Shot]) -> dict[str, float]:
        """Each frame against the one before, carried over by its depth. `flicker` is the root mean square change, of
        255, and `flicker_near_borders` that over the same elsewhere. `pop` is the most that the mean brightness of any
        one block changes from a frame to the next, of 255."""
        squares, pops = {True: [], False: []}, [0.0]
        for before, shot in itertools.pairwise(shots):
            (owners, is_near), (positions, depths) = self.locate(shot), before.camera.project(shot.points)
            places = np.moveaxis(positions[..., ::-1] - 0.5, -1, 0)
            was, seen = (
                ndimage.map_coordinates(plane, places, order=1, cval=np.nan)
                for plane in (on_white(before.rgba).mean(-1), before.depth)
            )
            counts = (owners >= 0) & (np.abs(seen - depths) < _SAME_SURFACE * depths)
            change = on_white(shot.rgba).mean(-1) - was
            for near in squares:
                squares[near].append(np.square(change[counts & (is_near == near)]))
            changes = (change[counts & (owners == owner)] for owner in np.unique(owners[counts]))
            pops += [abs(each.mean()) for each in changes if len(each) >= _FEWEST_PIXELS]
        near, elsewhere = (np.concatenate(squares[near]).mean() for near in (True, False))
        return {
            "flicker": round(255 * float(np.sqrt(elsewhere)), 2),
            "flicker_near_borders": round(float(np.sqrt(near / elsewhere)), 2),
            "pop": round(255 * float(max(pops)), 2),
        }
