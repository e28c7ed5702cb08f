"""How a dataset and a model store the true motion of a subject's surfaces: moving triangles, and their places at rest.

Rest space holds every surface once, at true scale and apart from all others, so a point of it names a point of the
subject at every time. Times run from 0 to 1, as `Camera.time` does.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nerfkiln.core.geometry import normalised
from nerfkiln.core.quaternions import from_matrices, to_matrices
from nerfkiln.core.validation import numbers

VERSION = 1
POSE_WIDTH = 16  # a shift, a unit quaternion (w, x, y, z), and the 3 x 3 stretch that comes before the turn
_TRACK_ARRAYS = (
    "triangles",
    "normals",
    "rest",
    "points",
    "modes",
    "weights",
    "poses",
    "shown",
    "rest_places",
    "cut_out",
)
ARRAYS = ("times", "sizes", *_TRACK_ARRAYS)

# docs/limits.md lists these. The first two count every copy.
MOST_TRIANGLES = 2_000_000
MOST_VERTICES = 3 * MOST_TRIANGLES
MOST_TRACKS = 4096
MOST_KEYS = 32_768
MOST_VALUES = 1 << 26  # in each of the arrays

_AT_KEY = 1e-6  # a time in single precision may fall this far short of its key


class Pose(NamedTuple):
    vertices: np.ndarray  # (vertices, 3) float32 offsets from the origin
    shown: np.ndarray  # (triangles,) bool


@dataclass(frozen=True, eq=False)
class Track:
    """One mesh and its copies. At a key it has the shape `points + weights[key] @ modes`, in its own frame."""

    triangles: np.ndarray  # (m, 3) int32, anticlockwise in its own frame
    normals: np.ndarray  # (m, 3, 3) float16, for shading, at the corners of the triangles of `rest`
    rest: np.ndarray  # (n, 3) float32, which `rest_places` take to rest space
    points: np.ndarray  # (n, 3) float32
    modes: np.ndarray  # (rank, n, 3) float32; of rank 0 if it is rigid
    weights: np.ndarray  # (keys, rank) float32
    poses: np.ndarray  # (keys, copies, POSE_WIDTH) float32, from its own frame to offsets from the origin
    shown: np.ndarray  # (keys, copies) bool, from that key until the next
    rest_places: np.ndarray  # (copies, 3, 4) float32
    cut_out: np.ndarray  # (m,) bool, whether its material's alpha may cut holes in it

    @property
    def copies(self) -> int:
        return len(self.rest_places)

    def facing(self, corners: np.ndarray) -> np.ndarray:
        """(copies, m, 3, ...) values at corners, reversed for the mirrored copies. One copy's may stand for all."""
        is_mirrored = np.linalg.det(self.rest_places[:, :, :3]) < 0
        return np.where(is_mirrored.reshape(-1, *[1] * (corners.ndim - 1)), corners[:, :, ::-1], corners)

    def posed(self, keys: slice, shares: np.ndarray) -> np.ndarray:
        """(copies, n, 3) at a blend of some keys."""
        shape = self.points + np.tensordot(shares @ self.weights[keys], self.modes, 1)
        return _placed(shape, join_poses(np.tensordot(shares, self.poses[keys], 1)))


@dataclass(frozen=True, eq=False)
class Motion:
    origin: np.ndarray  # (3,) float64, in the scene's coordinates
    pixel: float  # the width of a training pixel on the subject, in scene units
    times: np.ndarray  # (keys,) float64, rising
    tracks: tuple[Track, ...]

    @cached_property
    def triangles(self) -> np.ndarray:
        """(triangles, 3) int32, of every copy of every track in turn. They are anticlockwise even in a mirrored one."""
        start, joined = 0, []
        for track in self.tracks:
            starts = start + len(track.points) * np.arange(track.copies)[:, None, None]
            joined.append((track.facing(track.triangles[None]) + starts).reshape(-1, 3))
            start += len(track.points) * track.copies
        return np.concatenate(joined).astype(np.int32)

    @cached_property
    def rest(self) -> np.ndarray:
        """(vertices, 3) float32 places in rest space."""
        return np.concatenate([_placed(track.rest, track.rest_places).reshape(-1, 3) for track in self.tracks])

    @cached_property
    def normals(self) -> np.ndarray:
        """(triangles, 3, 3) float32 shading normals in rest space, at the corners."""
        joined = []
        for track in self.tracks:
            turned = track.normals.astype(np.float32) @ np.linalg.pinv(track.rest_places[:, None, :, :3])
            joined.append(track.facing(normalised(turned)).reshape(-1, 3, 3))
        return np.concatenate(joined)

    @cached_property
    def cut_out(self) -> np.ndarray:
        """(triangles,) bool"""
        return np.concatenate([np.tile(track.cut_out, track.copies) for track in self.tracks])

    @cached_property
    def rest_box(self) -> np.ndarray:
        return np.stack([self.rest.min(0), self.rest.max(0)]).astype(float)

    @cached_property
    def part_of(self) -> np.ndarray:
        """(vertices,) which copy each belongs to, counted through all tracks."""
        counts = np.concatenate([np.full(track.copies, len(track.points)) for track in self.tracks])
        return np.arange(len(counts), dtype=np.int32).repeat(counts)

    @cached_property
    def box(self) -> np.ndarray:
        """(2, 3) in the scene's coordinates, round all that shows at any key."""
        corners = []
        for key in range(len(self.times)):
            for track in self.tracks:
                if (shown := track.shown[key]).any():
                    points = track.posed(slice(key, key + 1), np.ones(1, np.float32))[shown]
                    corners += [points.min((0, 1)), points.max((0, 1))]
        return self.origin + np.stack([np.min(corners, 0), np.max(corners, 0)])

    def at(self, time: float) -> Pose:
        """Before the first key and after the last, it stands still."""
        keys, shares = blend_keys(self.times, time)
        last = max(int(np.searchsorted(self.times, time + _AT_KEY)) - 1, 0)
        vertices = [track.posed(keys, shares.astype(np.float32)).reshape(-1, 3) for track in self.tracks]
        shown = [track.shown[last].repeat(len(track.triangles)) for track in self.tracks]
        return Pose(np.concatenate(vertices), np.concatenate(shown))

    def to_json(self) -> dict[str, Any]:
        return {"version": VERSION, "origin": self.origin.tolist(), "pixel": float(self.pixel)}

    def arrays(self) -> dict[str, np.ndarray]:
        """By the names in `ARRAYS`. Those of the tracks are flattened and joined, and `sizes` tells them apart."""
        sizes = [(len(each.triangles), len(each.points), len(each.modes), each.copies) for each in self.tracks]
        joined = {name: np.concatenate([getattr(each, name).ravel() for each in self.tracks]) for name in _TRACK_ARRAYS}
        return {"times": self.times, "sizes": np.array(sizes, np.int32), **joined}

    @staticmethod
    def from_stored(fields: Any, arrays: Mapping[str, np.ndarray]) -> "Motion":
        """The inverse of `to_json` and `arrays`, of which empty ones may be absent. Raises ValueError if anything is
        out of range. The arrays may be mapped: none is copied before its size is checked."""
        try:
            if fields["version"] != VERSION:
                raise ValueError("its motion is of a later version than this NeRF Kiln reads")
            origin = numbers(fields["origin"], (3,), name="motion's origin")
            pixel = float(numbers(fields["pixel"], (), 1e-15, name="motion's pixel"))
            if not (0 < arrays["times"].size <= MOST_KEYS and 0 < arrays["sizes"].size <= 4 * MOST_TRACKS):
                raise ValueError(f"its motion should have 1 to {MOST_KEYS:,} keys, and 1 to {MOST_TRACKS:,} tracks")
            times = numbers(arrays["times"], (arrays["times"].size,), 0, 1, "motion's times")
            if (np.diff(times) <= 0).any():
                raise ValueError("its motion's times do not rise")
            sizes = numbers(arrays["sizes"], (len(arrays["sizes"]), 4), 0, MOST_VALUES, "motion's sizes").astype(int)
        except (TypeError, KeyError, OverflowError) as error:
            raise ValueError("its motion lacks a part") from error
        tracks = tuple(_tracks(arrays, len(times), sizes))
        if not any(track.shown.any() for track in tracks):
            raise ValueError("its motion never shows anything")
        return Motion(origin, pixel, times, tracks)


def blend_keys(times: np.ndarray, time: float) -> tuple[slice, np.ndarray]:
    """Up to four keys and their shares in a cubic Hermite spline, whose slope at a key is that of the parabola through
    it and its neighbours. A throw is then exact, however the keys are spaced."""
    if len(times) == 1:
        return slice(0, 1), np.ones(1)
    before = int(np.clip(np.searchsorted(times, time, "right") - 1, 0, len(times) - 2))
    keys = slice(max(before - 1, 0), min(before + 3, len(times)))
    near, before = times[keys], before - keys.start
    values = np.eye(len(near))
    slopes = np.gradient(values, near, axis=0, edge_order=2 if len(near) > 2 else 1)
    length = near[before + 1] - near[before]
    x = float(np.clip((time - near[before]) / length, 0, 1))
    eased = x * x * (3 - 2 * x)
    bend = length * x * (1 - x) * ((1 - x) * slopes[before] - x * slopes[before + 1])
    return keys, (1 - eased) * values[before] + eased * values[before + 1] + bend


def split_poses(matrices: np.ndarray) -> np.ndarray:
    """(keys, copies, POSE_WIDTH) from (keys, copies, 3, 4) transforms, such that neighbouring keys blend as turns."""
    left, _, right = np.linalg.svd(matrices[..., :3])
    turns = left @ right
    turns *= np.sign(np.linalg.det(turns))[..., None, None]  # a mirroring goes into the stretch
    stretches = turns.swapaxes(-1, -2) @ matrices[..., :3]
    quaternions = from_matrices(turns)
    is_flipped = (quaternions[1:] * quaternions[:-1]).sum(-1) < 0  # q and -q are the same turn
    quaternions[1:] *= np.where(is_flipped, -1, 1).cumprod(0)[..., None]
    parts = [matrices[..., 3], quaternions, stretches.reshape(*matrices.shape[:2], 9)]
    return np.concatenate(parts, -1).astype(np.float32)


def join_poses(poses: np.ndarray) -> np.ndarray:
    """(..., 3, 4) transforms from (..., POSE_WIDTH)."""
    linear = to_matrices(normalised(poses[..., 3:7])) @ poses[..., 7:].reshape(*poses.shape[:-1], 3, 3)
    return np.concatenate([linear, poses[..., :3, None]], -1).astype(poses.dtype)


def _placed(points: np.ndarray, places: np.ndarray) -> np.ndarray:
    """(copies, n, 3) from (n, 3) points and (copies, 3, 4) transforms."""
    return points @ places[:, :, :3].swapaxes(1, 2) + places[:, None, :, 3]


def _tracks(arrays: Mapping[str, np.ndarray], keys: int, sizes: np.ndarray) -> Iterator[Track]:
    triangles, points, _, copies = sizes.T.astype(float)
    if (
        not (triangles * points * copies).all()
        or triangles @ copies > MOST_TRIANGLES
        or points @ copies > MOST_VERTICES
    ):
        raise ValueError(f"its motion should have 1 to {MOST_TRIANGLES:,} triangles, on as many corners at most")
    shapes = [
        [
            (m, 3),
            (m, 3, 3),
            (n, 3),
            (n, 3),
            (rank, n, 3),
            (keys, rank),
            (keys, c, POSE_WIDTH),
            (keys, c),
            (c, 3, 4),
            (m,),
        ]
        for m, n, rank, c in sizes.tolist()
    ]
    columns = []
    for name, column in zip(_TRACK_ARRAYS, zip(*shapes, strict=True), strict=True):
        ends = np.cumsum(np.prod(np.array(column, float), 1))  # in floats, which do not wrap round
        if ends[-1] > MOST_VALUES:
            raise ValueError(f"its motion's {name} hold more than {MOST_VALUES:,} values, which is the limit")
        stored = arrays.get(name, np.empty(0))
        if stored.shape != (ends[-1],):
            raise ValueError(f"its motion's {name} do not have the length that its sizes give")
        kind = {"triangles": np.int32, "normals": np.float16, "shown": bool, "cut_out": bool}.get(name, np.float32)
        largest = 1 if name in ("normals", "shown") else 1e9
        values = numbers(stored * 1, lowest=-largest, highest=largest, name=f"motion's {name}").astype(kind)
        columns.append(list(map(np.reshape, np.split(values, ends[:-1].astype(int)), column)))
    for track in map(Track, *columns):
        if track.triangles.min() < 0 or track.triangles.max() >= len(track.points):
            raise ValueError("its motion's triangles name vertices that it lacks")
        yield track
