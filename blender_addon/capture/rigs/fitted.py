"""Cameras that are fitted round a subject. Angles are in radians, unless they come from a `Rig`."""

import math
from dataclasses import dataclass

import numpy as np

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.errors import KilnError

from ..options import OBJECT_FIELD_OF_VIEW, ROOM_FIELD_OF_VIEW, Rig

_FILL = 0.96  # of the frame, in the view where the subject looks largest. The rest is for the pixel filter
_FITTING_DIRECTIONS = 256  # from which the subject is measured, to find that view
# The least distance from the centre, in radii of the subject, so that no camera stands inside its bounds.
_NEAREST_PERSPECTIVE = 1.05
_NEAREST_ORTHOGRAPHIC = 1.5  # distance does not change its picture, so it can keep well clear
_GRID_REACH = math.tan(math.radians(15))  # to each side: parallax enough, while all views share most of the subject
_HELD_OUT_GRID = 0.8  # of the grid, so that a held-out view has training views all round it
_JITTER = (0.1, 0.9)  # where a held-out camera may lie within its band of a spiral; a training one is at 0.5
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


@dataclass(frozen=True, eq=False)
class RigFitter:
    """Places the cameras of one split."""

    rig: Rig
    hull: np.ndarray  # (n, 3) world points that span the subject
    size: tuple[int, int]  # of the images
    random: np.random.Generator
    held_out: bool  # such cameras fall between those of the training split

    @property
    def centre(self) -> np.ndarray:
        return (self.hull.min(0) + self.hull.max(0)) / 2

    def orbit(self, count: int) -> list[Camera]:
        """Cameras that face the subject from a sphere, rings or a list of angles."""
        rig = self.rig
        low, high = np.radians(sorted(rig.elevation))
        if rig.kind == "HEMISPHERE":
            if high < 0:
                raise KilnError("A hemisphere has no cameras below the horizon. Raise the elevation, or use a sphere.")
            low = max(low, 0.0)
        # The distance comes from the rig's whole range, so that it is the same for every split and count.
        fitting = directions(*spiral(_FITTING_DIRECTIONS, low, high, np.random.default_rng(0)))
        if rig.kind == "ANGLES":
            if not rig.angles:
                raise KilnError('The list of angles is empty. Write azimuths and elevations as "0, 20; 90, 20".')
            offsets = directions(*np.radians(rig.angles).T)
            fitting = np.concatenate([offsets, fitting])  # they may lie outside the range
        elif rig.kind == "RINGS":
            offsets = directions(*_rings(count, rig.rings, low, high, self.random))
        else:
            offsets = directions(*spiral(count, low, high, self.random, jitter=self.held_out))
        return self._framing(offsets, fitting)

    def grid(self, count: int, side: np.ndarray) -> list[Camera]:
        """Cameras in a plane, which lies in the direction `side` from the subject."""
        if self.held_out:
            places = self.random.uniform(-_HELD_OUT_GRID, _HELD_OUT_GRID, (count, 2))
        else:
            lengths = [len(row) for row in np.array_split(np.arange(count), max(1, round(math.sqrt(count))))]
            places = np.array([(x, y) for n, y in zip(lengths, _spread(len(lengths)), strict=True) for x in _spread(n)])
        axes = look_at(side, np.zeros(3))[:3, :3].T  # right, up and back

        def offsets_of(places: np.ndarray) -> np.ndarray:
            return axes[2] + _GRID_REACH * places @ axes[:2]

        corners_and_middles = np.array(list(np.ndindex(3, 3))) - 1.0
        return self._framing(offsets_of(places), offsets_of(corners_and_middles))

    def aimed(self, positions: np.ndarray, targets: np.ndarray) -> list[Camera]:
        """Cameras at given (n, 3) positions."""
        angles = self._fields_of_view(len(positions))
        return [self._camera(*each) for each in zip(positions, targets, angles, strict=True)]

    def _framing(self, offsets: np.ndarray, fitting: np.ndarray) -> list[Camera]:
        """Cameras along (n, 3) `offsets` from the centre, just far enough to see all from the directions `fitting`."""
        centre = self.centre
        radius = np.linalg.norm(self.hull - centre, axis=1).max()
        # (directions, points, 3): the hull in the axes of a camera in each direction, with z towards the camera.
        local = np.stack([(self.hull - centre) @ look_at(side, np.zeros(3))[:3, :3] for side in fitting])
        # How wide half of the frame's longer side must be, at each point's depth, to hold that point.
        half_widths = (np.abs(local[..., :2]) * max(self.size) / np.array(self.size)).max(-1) / _FILL
        angles = self._fields_of_view(len(offsets))
        factors = self._draw_within(self.rig.distance, len(offsets))
        cameras = []
        for offset, angle, factor in zip(offsets, angles, factors, strict=True):
            if self.rig.projection == "ORTHOGRAPHIC":
                half_width = half_widths.max() * factor
                distance = max(half_width / math.tan(angle / 2), _NEAREST_ORTHOGRAPHIC * radius)
                angle = 2 * math.atan(half_width / distance / np.linalg.norm(offset))
            else:
                just_fits = (half_widths / math.tan(angle / 2) + local[..., 2]).max()
                distance = factor * max(just_fits, _NEAREST_PERSPECTIVE * radius)
            cameras.append(self._camera(centre + distance * offset, centre, angle))
        return cameras

    def _fields_of_view(self, count: int) -> np.ndarray:
        usual = ROOM_FIELD_OF_VIEW if self.rig.kind == "ROOM" else OBJECT_FIELD_OF_VIEW
        return np.radians(self._draw_within(self.rig.field_of_view or (usual, usual), count))

    def _draw_within(self, ends: tuple[float, float], count: int) -> np.ndarray:
        return self.random.uniform(min(ends), max(ends), count)

    def _camera(self, position: np.ndarray, target: np.ndarray, angle: float) -> Camera:
        """An orthographic one frames as much as a perspective one of this field of view does at the target."""
        width, height = self.size
        middle = (width / 2, height / 2)
        if self.rig.projection == "EQUIRECTANGULAR":
            ahead = (target - position) * (1, 1, 0)  # panoramas stay level
            pose = look_at(position, position + (ahead if np.linalg.norm(ahead) > 1e-9 else (0, 1, 0)))
            return Camera(pose, width, height, width / math.tau, height / math.pi, *middle, "equirectangular")
        pose = look_at(position, target)
        focal = max(self.size) / 2 / math.tan(angle / 2)
        if self.rig.projection == "ORTHOGRAPHIC":
            focal /= float(np.linalg.norm(target - position))
            return Camera(pose, width, height, focal, focal, *middle, "orthographic")
        return Camera(pose, width, height, focal, focal, *middle)


def spiral(
    count: int, low: float, high: float, random: np.random.Generator, jitter: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and elevations of a Fibonacci spiral: even by area over a band of the sphere, from the top down."""
    shares = (np.arange(count) + (random.uniform(*_JITTER, count) if jitter else 0.5)) / max(count, 1)
    azimuths = random.uniform(0, 2 * math.pi) + _GOLDEN_ANGLE * np.arange(count)
    return azimuths, np.arcsin(math.sin(high) + shares * (math.sin(low) - math.sin(high)))


def directions(azimuths: np.ndarray, elevations: np.ndarray) -> np.ndarray:
    """(n, 3) unit vectors. Azimuth 0 is Blender's front view, on -Y, and a quarter turn is its right view, on +X."""
    level = np.cos(elevations)
    return np.stack([level * np.sin(azimuths), -level * np.cos(azimuths), np.sin(elevations)], -1)


def _spread(count: int) -> np.ndarray:
    return np.linspace(-1, 1, count) if count > 1 else np.zeros(1)


def _rings(count: int, rings: int, low: float, high: float, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Azimuths and elevations. Each ring has one camera, and a share of the rest by its circumference."""
    elevations = (low + high) / 2 + (high - low) / 2 * _spread(min(rings, count))[::-1]
    lengths = np.cumsum(np.cos(elevations) + 1e-6)  # not all zero, even at the poles
    counts = 1 + np.diff(np.round(lengths / lengths[-1] * (count - len(elevations))), prepend=0).astype(int)
    azimuths = [2 * math.pi * (np.arange(n) + random.random()) / n for n in counts]
    return np.concatenate(azimuths), np.repeat(elevations, counts)
