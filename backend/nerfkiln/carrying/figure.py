"""The carried triangles at any time: where rays meet them, and what the shader must know of those points."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from nerfkiln.carrying import kernels
from nerfkiln.compute.warp import launch, struct_of, wp
from nerfkiln.core.geometry import normalised
from nerfkiln.core.view import RayBatch
from nerfkiln.datasets.motion import Motion
from nerfkiln.optics.casting import first_hits
from nerfkiln.optics.triangles import Hits, Triangles
from nerfkiln.scene.space import Space
from nerfkiln.shading.poses import POSE_ROWS

_LIFT = 1.5  # training pixels: see `kernels.place_of`
_NORMAL_STEPS = 127  # corners whose normals round alike are one fan
# A map's texels along a side, times its lamp's angle. A wide lamp's shadow is soft, so it needs few.
_TEXELS_BY_ANGLE, _FEWEST_TEXELS, _MOST_TEXELS = 24, 96, 768
_MOST_TEXELS_IN_ALL = 1 << 22
_KEPT_STANCES = 4  # for several objects that play one model at different times
_THINNEST_PATH = 0.1  # of its longest side
_WAVE_HEIGHT = 0.5


class Points(NamedTuple):
    """On the triangles, each with the direction of the ray that sees it."""

    faces: np.ndarray  # (n,)
    weights: np.ndarray  # (n, 2) barycentric, of the first two corners
    directions: np.ndarray  # (n, 3) unit

    def for_kernels(self) -> list[np.ndarray]:
        return list(map(np.ascontiguousarray, self, (np.int32, np.float32, np.float32)))


class Figure:
    """`solidity` (triangles,) is the share of each that is no hole, in bytes. It may be changed before any shadow."""

    def __init__(self, motion: Motion, lamps: np.ndarray, solidity: np.ndarray, space: Space, threads: int) -> None:
        self.motion, self.lamps, self.solidity, self.space, self.threads = motion, lamps, solidity, space, threads
        lift = _LIFT * motion.pixel
        self.rest_side = float(np.ptp(motion.rest_box, axis=0).max()) + 4 * lift  # of the shader's grid, in scene units
        self._places = ((motion.rest - motion.rest_box.mean(0)) / self.rest_side + 0.5).astype(np.float32)
        self.arrays = _fans_of(motion, self._places) | {"places": self._places, "solidity": solidity}
        self.rest = struct_of(kernels.RestShape, lift=lift / self.rest_side, **self.arrays)
        self.at = functools.lru_cache(_KEPT_STANCES)(functools.partial(Stance, self))
        self._shown_stance: Stance | None = None

    def turns(self, vertices: np.ndarray) -> np.ndarray:
        """(fans, 4) quaternions from rest to (vertices, 3) places."""
        return self._frames(vertices, self._rest_frames)

    def triangles(self, stance: "Stance") -> Triangles:
        """One tree serves all stances, so it holds only until another asks for it."""
        if stance is not self._shown_stance:
            self._tree.move(stance.corners)
            self._shown_stance = stance
        return self._tree

    @functools.cached_property
    def path_box(self) -> np.ndarray:
        """(2, 3) in model space."""
        return self.space.to_model(self.motion.box)

    @functools.cached_property
    def map_layout(self) -> dict[str, np.ndarray]:
        """What `kernels.ShadowMaps` holds at all times."""
        towards, light, (shares, angles) = self.lamps[:, :3], self.lamps[:, 3:6], self.lamps[:, 6:].T
        across = normalised(np.cross(towards, np.eye(3)[np.abs(towards).argmin(1)]))
        sizes = (_TEXELS_BY_ANGLE / angles.clip(1e-6)).clip(_FEWEST_TEXELS, _MOST_TEXELS)
        sizes = (sizes * min(np.sqrt(_MOST_TEXELS_IN_ALL / np.square(sizes).sum()), 1)).astype(np.int32)
        floats = {"axes": np.stack([across, np.cross(towards, across), towards], 1), "light": light, "shares": shares}
        layout = {"sizes": sizes, "firsts": np.cumsum([0, *sizes**2], dtype=np.int32)}
        return {name: np.ascontiguousarray(each, np.float32) for name, each in floats.items()} | layout

    @functools.cached_property
    def _tree(self) -> Triangles:
        """Grown at rest, where the parts lie apart, so that no branch holds two that will go their own ways."""
        corners = self._places[self.motion.triangles]
        return Triangles(corners, np.zeros_like(corners), self.threads)

    @functools.cached_property
    def _rest_frames(self) -> np.ndarray:
        return self._frames(self._places, np.tile(np.array([0, 0, 0, 1], np.float32), (len(self.arrays["edges"]), 1)))

    def _frames(self, vertices: np.ndarray, at_rest: np.ndarray) -> np.ndarray:
        sums, turns = np.zeros((len(at_rest), 3), np.float32), np.empty_like(at_rest)
        launch(kernels.add_normals, len(self.motion.triangles), [self.rest, vertices, sums], 1)
        launch(kernels.find_turns, len(turns), [self.rest, vertices, sums, at_rest, turns], self.threads, least=4096)
        return turns


class Stance:
    """A figure at one time. Rays and boxes are the world's."""

    def __init__(self, figure: Figure, time: float) -> None:
        motion, space = figure.motion, figure.space
        self._figure, self.time = figure, min(max(time, 0.0), 1.0)
        self.space, self.pixel, self.solidity = space, motion.pixel, figure.solidity
        self.offsets, self.shown = motion.at(self.time)  # see `motion.Pose`
        self._vertices = (self.offsets / space.side + space.to_model(motion.origin)).astype(np.float32)
        self.corners = self._vertices.take(motion.triangles, 0)  # (triangles, 3, 3) in model space
        visible = self._vertices
        if not self.shown.all():
            self.corners[~self.shown] = self.corners[~self.shown, :1]
            visible = self.corners[self.shown].reshape(-1, 3) if self.shown.any() else visible
        self._visible = visible
        self.box = space.to_world(np.array([[pick(each) for each in visible.T] for pick in (np.min, np.max)]))

    @property
    def triangles(self) -> Triangles:
        """In model space. Those that do not show are collapsed."""
        return self._figure.triangles(self)

    def hits(self, rays: RayBatch, passes: Callable[[np.ndarray, Hits], np.ndarray] | None = None) -> Hits:
        return first_hits(self.triangles, self._figure.space, rays, passes)

    def places(self, points: Points) -> np.ndarray:
        """(n, 3) in the shader's grid."""
        figure, places = self._figure, np.empty((len(points.faces), 3), np.float32)
        arguments = [figure.rest, self.corners.reshape(-1, 3), *points.for_kernels(), places]
        launch(kernels.place_of, len(places), arguments, figure.threads, least=8192)
        return places

    def poses(self, points: Points) -> Tensor:
        """Packed as shading/poses.py says, on the host."""
        figure, poses = self._figure, np.empty((len(points.faces), POSE_ROWS, 4), np.float32)
        if len(poses):
            extents = np.ptp(figure.path_box, axis=0)
            path = figure.path_box.mean(0), 2 / extents.clip(_THINNEST_PATH * extents.max() + 1e-9)
            waves = _WAVE_HEIGHT * np.cos(np.pi * self.time * np.arange(1, kernels.TIME_WAVES + 1))
            figure_now = [figure.rest, self.corners.reshape(-1, 3), self.turns, self.triangles.id, self._shadows]
            cues = [*(wp.vec3(*each) for each in path), waves.astype(np.float32)]
            launch(kernels.pose_of, len(poses), [*figure_now, *cues, *points.for_kernels(), poses], figure.threads)
        return torch.from_numpy(poses).half()

    def corner_normals(self) -> np.ndarray:
        """(triangles, 3, 3)"""
        arrays = self._figure.arrays
        axes, cosines, normals = self.turns[:, :3], self.turns[:, 3:], arrays["normals"]
        return (normals + 2 * np.cross(axes, np.cross(axes, normals) + cosines * normals))[arrays["fans"]]

    @functools.cached_property
    def turns(self) -> np.ndarray:
        return self._figure.turns(self._vertices)

    @functools.cached_property
    def _shadows(self) -> Any:
        figure, layout = self._figure, self._figure.map_layout
        centre = figure.space.to_model(self.box.mean(0)).astype(np.float32)
        radius = float(np.sqrt(np.square(self._visible - centre).sum(1).max())) + 1e-6
        texels = np.full(layout["firsts"][-1], kernels.UNCOVERED, np.float32)
        maps = struct_of(kernels.ShadowMaps, texels=texels, centre=wp.vec3(*centre), radius=radius, **layout)
        arguments = [figure.rest, self.corners.reshape(-1, 3), maps]
        launch(kernels.draw_shadows, len(figure.lamps), arguments, figure.threads, least=1)
        return maps


def _fans_of(motion: Motion, vertices: np.ndarray) -> dict[str, np.ndarray]:
    """The members of `kernels.RestShape` that describe the fans. A fan's edge is its longest, which is the surest."""
    triangles, normals = motion.triangles, motion.normals.reshape(-1, 3)
    following = np.roll(triangles, -1, 1)
    sides = vertices[following] - vertices[triangles]
    units = normalised(sides)
    angles = np.arccos(-(units * np.roll(units, 1, 1)).sum(-1).clip(-1, 1))
    rounded = np.rint((normals.clip(-1, 1) + 1) * _NORMAL_STEPS).astype(np.int64) @ [1, 1 << 8, 1 << 16]
    order = np.argsort(-np.square(sides).sum(-1).ravel(), kind="stable")
    keys = triangles.ravel().astype(np.int64) << 24 | rounded
    distinct, firsts = np.unique(keys[order], return_index=True)
    leading = order[firsts]
    return {
        "triangles": np.ascontiguousarray(triangles),
        "fans": np.searchsorted(distinct, keys).reshape(-1, 3).astype(np.int32),
        "angles": angles.astype(np.float32),
        "edges": np.stack([triangles.ravel()[leading], following.ravel()[leading]], 1),
        "normals": normals[leading].astype(np.float32),
    }
