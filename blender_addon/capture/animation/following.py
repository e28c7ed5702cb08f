"""Cameras that follow the subject, and which frame each of them sees."""

from dataclasses import dataclass, replace

import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.geometry import normalised

from ..options import CaptureOptions
from ..rigs.plan import SPLITS, CapturePlan, Shot, evenly_among
from ..scene.shapes import box_of, extremes

_FOLLOWING_RIGS = ("SPHERE", "HEMISPHERE", "RINGS", "ANGLES", "GRID")  # the others stand where they were put
_FRAMES_TO_SPARE = 6  # at most one of so many is kept from training
_TRIED_ORDERS = 64
_NEIGHBOURS = 6  # in time, from which a view should differ


@dataclass(frozen=True, eq=False)
class TimedShot(Shot):
    has_flow: bool = False
    has_layers: bool = False


class Following:
    """The rig is fitted to `hull`, which holds the subject of every frame, brought to one place and one size. Each
    camera is then taken to the place and size of its own frame, so none crops the subject."""

    def __init__(self, envelopes: dict[int, np.ndarray], options: CaptureOptions) -> None:
        self._follows = all(rig.kind in _FOLLOWING_RIGS for rig in options.rigs)
        self._frames = np.array(sorted(envelopes))
        spans = [envelopes[frame] for frame in self._frames]
        self._centres = np.array([box_of(points).mean(0) for points in spans])
        radii = np.array([np.linalg.norm(each - box_of(each).mean(0), axis=1).max() for each in spans])
        usual = float(np.median(radii) or radii.max())
        self.pixel = 2 * usual / min(options.size)  # about the width of one on the subject, in scene units
        # They back off from a subject that spreads, but do not close in on one that dwindles.
        self._scales = np.maximum(radii / (usual or 1), 1)
        if self._follows:
            spans = [(each - at) / by for each, at, by in zip(spans, self._centres, self._scales, strict=True)]
        self.hull = extremes(np.concatenate(spans))

    def place(self, camera: Camera, frame: int) -> Camera:
        """In a frame that shows nothing, it looks where the subject is nearest in time."""
        if not self._follows:
            return camera
        row = np.abs(self._frames - frame).argmin()
        pose, scale = camera.pose.copy(), self._scales[row]
        pose[:3, 3] = self._centres[row] + scale * camera.position
        shrink = scale if camera.projection == "orthographic" else 1
        return replace(camera, pose=pose, fx=camera.fx / shrink, fy=camera.fy / shrink)


def spread_over_time(plan: CapturePlan, span: range, following: Following, has_flow: bool, has_layers: bool) -> None:
    """Give each view a frame, unless its camera brings one. Flow and layers are for the training views."""
    held_out = [shot for shot in plan.shots if shot.split != "train" and shot.frame is None]
    most = min(len(held_out), len(span) // _FRAMES_TO_SPARE)
    spared = [span[1:-1][index] for index in evenly_among(len(span) - 2, most)]
    timed: list[Shot] = []
    for split in SPLITS:
        shots, trains = plan.shots_of(split), split == "train"
        offered = sorted(set(span).difference(spared)) if trains else spared or list(span)
        slots = np.linspace(0, len(offered) - 1, len(shots)).round().astype(int)
        turns = _turns(np.array([shot.camera.pose[:3, 2] for shot in shots]).reshape(-1, 3))
        for shot, slot in zip(shots, slots[turns], strict=True):
            frame = offered[slot] if shot.frame is None else shot.frame
            time = float(np.clip((frame - span[0]) / max(span[-1] - span[0], 1), 0, 1))
            camera = replace(following.place(shot.camera, frame), time=time)
            flows = has_flow and trains and camera.has_z_depth
            placed = replace(shot, camera=camera, frame=frame)
            timed.append(TimedShot(**vars(placed), has_flow=flows, has_layers=has_layers and trains))
    plan.shots = timed


def _turns(sides: np.ndarray) -> np.ndarray:
    """(n,) the turn of each of the cameras on (n, 3) sides, such that any few in a row are far apart.

    Striding round the list by an irrational share of it spreads them along it. The best of some strides is taken.
    """

    def crowding(order: np.ndarray) -> float:
        turned = normalised(sides[order])
        lags = range(1, _NEIGHBOURS + 1)
        return float(sum(((1 + (turned[lag:] * turned[:-lag]).sum(1)) ** 4).sum() / lag for lag in lags))

    strides = np.sqrt(np.arange(_TRIED_ORDERS) + 0.3)
    orders = (np.argsort(np.arange(len(sides)) * stride % 1, kind="stable") for stride in strides)
    return np.argsort(min(orders, key=lambda order: round(crowding(order), 6)))
