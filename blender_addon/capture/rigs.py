"""Cameras placed round a subject. `hull` is (n, 3) world points that span it."""

import math

import numpy as np

from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.errors import KilnError

from .options import OBJECT_FIELD_OF_VIEW, ROOM_FIELD_OF_VIEW, Rig

_FILL = 0.96  # of the frame, in the view where the subject looks largest
_GRID_REACH = math.tan(math.radians(15))
_GOLDEN_ANGLE = math.pi * (3 - math.sqrt(5))


def centre_of(hull: np.ndarray) -> np.ndarray:
    return (hull.min(0) + hull.max(0)) / 2


def orbit(
    rig: Rig, count: int, hull: np.ndarray, size: tuple[int, int], random: np.random.Generator, held_out: bool
) -> list[Camera]:
    """Cameras that face the subject from a sphere, rings or a list of angles."""
    low, high = np.radians(sorted(rig.elevation))
    if rig.kind == "HEMISPHERE":
        if high < 0:
            raise KilnError("A hemisphere has no cameras below the horizon. Raise the elevation, or use a sphere.")
        low = max(low, 0.0)
    if rig.kind == "ANGLES":
        if not rig.angles:
            raise KilnError('The list of angles is empty. Write azimuths and elevations as "0, 20; 90, 20".')
        azimuths, elevations = np.radians(rig.angles).T
    elif rig.kind == "RINGS":
        azimuths, elevations = _rings(count, rig.rings, low, high, random)
    else:
        azimuths, elevations = spiral(count, low, high, random, jitter=held_out)
    # The distance comes from the rig's whole range, so that it is the same for every split and count.
    everywhere = directions(*spiral(256, low, high, np.random.default_rng(0)))
    return _framing(rig, directions(azimuths, elevations), everywhere, hull, size, random)


def grid(
    rig: Rig,
    count: int,
    hull: np.ndarray,
    size: tuple[int, int],
    random: np.random.Generator,
    held_out: bool,
    back: np.ndarray,
) -> list[Camera]:
    """Cameras in a plane on the side `back` of the subject. Held-out ones fall between the others."""
    if held_out:
        offsets = random.uniform(-0.8, 0.8, (count, 2))
    else:
        rows = np.array_split(np.arange(count), max(1, round(math.sqrt(count))))
        offsets = np.array([(x, y) for row, y in zip(rows, _spread(len(rows)), strict=True) for x in _spread(len(row))])
    axes = look_at(back, np.zeros(3))[:3, :3].T

    def through(places: np.ndarray) -> np.ndarray:
        return axes[2] + _GRID_REACH * places @ axes[:2]

    extremes = through(np.array(list(np.ndindex(3, 3))) - 1.0)
    return _framing(rig, through(offsets), extremes, hull, size, random)


def aimed(
    rig: Rig, positions: np.ndarray, targets: np.ndarray, size: tuple[int, int], random: np.random.Generator
) -> list[Camera]:
    """Cameras at given (n, 3) positions."""
    angles = _fields_of_view(rig, len(positions), random)
    return [_camera(rig, *place, size) for place in zip(positions, targets, angles, strict=True)]


def spiral(
    count: int, low: float, high: float, random: np.random.Generator, jitter: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """Azimuths and elevations, even by area over a band of the sphere, from the top down."""
    shares = (np.arange(count) + (random.uniform(0.1, 0.9, count) if jitter else 0.5)) / max(count, 1)
    azimuths = random.uniform(0, 2 * math.pi) + _GOLDEN_ANGLE * np.arange(count)
    return azimuths, np.arcsin(math.sin(high) + shares * (math.sin(low) - math.sin(high)))


def directions(azimuths: np.ndarray, elevations: np.ndarray) -> np.ndarray:
    """(n, 3) unit vectors. Azimuth 0 is Blender's front view, on -Y, and a quarter turn is its right view, on +X."""
    level = np.cos(elevations)
    return np.stack([level * np.sin(azimuths), -level * np.cos(azimuths), np.sin(elevations)], -1)


def _spread(count: int) -> np.ndarray:
    return np.linspace(-1, 1, count) if count > 1 else np.zeros(1)


def _rings(count: int, rings: int, low: float, high: float, random: np.random.Generator) -> tuple[np.ndarray, ...]:
    """Each ring has one camera, and a share of the rest by its length."""
    heights = (low + high) / 2 + (high - low) / 2 * _spread(min(rings, count))[::-1]
    lengths = np.cumsum(np.cos(heights) + 1e-6)
    counts = 1 + np.diff(np.round(lengths / lengths[-1] * (count - len(heights))), prepend=0).astype(int)
    azimuths = [2 * math.pi * (np.arange(n) + random.random()) / n for n in counts]
    return np.concatenate(azimuths), np.repeat(heights, counts)


def _fields_of_view(rig: Rig, count: int, random: np.random.Generator) -> np.ndarray:
    usual = ROOM_FIELD_OF_VIEW if rig.kind == "ROOM" else OBJECT_FIELD_OF_VIEW
    return np.radians(_within(rig.field_of_view or (usual, usual), count, random))


def _within(ends: tuple[float, float], count: int, random: np.random.Generator) -> np.ndarray:
    return random.uniform(min(ends), max(ends), count)


def _framing(
    rig: Rig,
    offsets: np.ndarray,
    others: np.ndarray,
    hull: np.ndarray,
    size: tuple[int, int],
    random: np.random.Generator,
) -> list[Camera]:
    """Cameras along (n, 3) `offsets` from the centre, as near as shows the whole subject from them and `others`."""
    centre = centre_of(hull)
    sides = np.concatenate([offsets, others]) if rig.kind == "ANGLES" else others
    local = np.stack([(hull - centre) @ look_at(side, np.zeros(3))[:3, :3] for side in sides])
    reach = (np.abs(local[..., :2]) * max(size) / np.array(size)).max(-1) / _FILL
    radius = np.linalg.norm(hull - centre, axis=1).max()
    angles, factors = _fields_of_view(rig, len(offsets), random), _within(rig.distance, len(offsets), random)
    cameras = []
    for offset, angle, factor in zip(offsets, angles, factors, strict=True):
        if rig.projection == "ORTHOGRAPHIC":
            half_width = reach.max() * factor
            distance = max(half_width / math.tan(angle / 2), 1.5 * radius)
            angle = 2 * math.atan(half_width / distance / np.linalg.norm(offset))
        else:
            distance = factor * max((reach / math.tan(angle / 2) + local[..., 2]).max(), 1.05 * radius)
        cameras.append(_camera(rig, centre + distance * offset, centre, angle, size))
    return cameras


def _camera(rig: Rig, position: np.ndarray, target: np.ndarray, angle: float, size: tuple[int, int]) -> Camera:
    width, height = size
    if rig.projection == "EQUIRECTANGULAR":
        ahead = (target - position) * (1, 1, 0)  # panoramas stay level
        pose = look_at(position, position + (ahead if np.linalg.norm(ahead) > 1e-9 else (0, 1, 0)))
        return Camera(pose, width, height, width / math.tau, height / math.pi, width / 2, height / 2, "equirectangular")
    pose, focal = look_at(position, target), max(size) / 2 / math.tan(angle / 2)
    if rig.projection == "ORTHOGRAPHIC":
        focal /= float(np.linalg.norm(target - position))
        return Camera(pose, width, height, focal, focal, width / 2, height / 2, "orthographic")
    return Camera(pose, width, height, focal, focal, width / 2, height / 2)
