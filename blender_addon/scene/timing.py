"""Which moment of a moving NeRF each frame shows. Its *time* runs from 0, its first frame, to 1, its last."""

import math
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from .animated import TIME, animated_paths, curve_of

Playback = Literal["HOLD", "LOOP", "PING_PONG", "KEYED"]

_MOST_SAMPLES = 10_000  # of a keyed time
_JUMP = 1 / 64  # frames, before the start of a closed loop, at which its curve jumps back


@dataclass(frozen=True)
class Curve:
    """Times against frames, in a form that an F-curve can play without the add-on."""

    points: tuple[tuple[float, float], ...]  # (frame, time) with rising frames, joined by straight lines
    repeats: bool = False  # for ever, both ways
    jump: int | None = None  # the point whose time is held until the next


@dataclass(frozen=True)
class Timing:
    frames: tuple[int, int]  # at which it starts and ends, at a speed of 1
    speed: float = 1.0
    playback: Playback = "HOLD"
    steps: int = 0  # from its first captured frame to its last; 0 if that is not known
    closes: bool = False  # its last frame is its first again
    time: float = 0.0  # the present one, if it is keyed

    @staticmethod
    def of(settings: Any) -> "Timing":
        """Of `object.nerfkiln`."""
        first, last = settings.captured
        time = min(max(settings.time, 0.0), 1.0)
        return Timing(settings.frames[:], settings.speed, settings.playback, last - first, settings.closes, time)

    @property
    def length(self) -> float:
        """The frames from time 0 to time 1. It is negative if the NeRF plays backwards."""
        return ((self.frames[1] - self.frames[0]) or 1) / self.speed

    @property
    def period(self) -> float:
        """Of a loop, with the sign of `length`. Unless it closes, one more step leads from its end to its start.

        No pose is known within that step, so it never lasts over a frame: it would show one pose twice.
        """
        step = min(abs(self.length) / self.steps if self.steps else 1 / self.speed, 1)
        return self.length + (0 if self.closes else math.copysign(step, self.length))

    def time_at(self, frame: float) -> float:
        elapsed = frame - self.frames[0]
        match self.playback:
            case "KEYED":
                return self.time
            case "PING_PONG":
                return 1 - abs(elapsed / self.length % 2 - 1)
            case "LOOP":
                half_step = (self.period - self.length) / 2
                elapsed = (elapsed + half_step) % self.period - half_step
        return min(max(elapsed / self.length, 0.0), 1.0)

    def curve(self) -> Curve:
        """A keyed time is not known here: see `curve_for`."""
        start, end = self.frames[0], self.frames[0] + self.length
        if self.playback == "PING_PONG":
            return Curve(tuple(sorted([(start, 0), (end, 1), (end + self.length, 0)])), repeats=True)
        if self.playback != "LOOP":
            return Curve(tuple(sorted([(start, 0), (end, 1)])))
        (first, before), (last, after) = sorted([(start, 0), (end, 1)])
        period = abs(self.period)
        if self.closes:
            early = min(_JUMP, period / 2)
            nearly = after + (before - after) * early / period
            return Curve(((first, before), (last - early, nearly), (last, before)), True, jump=1)
        return Curve(
            ((first, before), (last, after), ((last + first + period) / 2, before), (first + period, before)), True, 1
        )


def curve_for(obj: Any) -> Curve:
    """Of a NeRF object. A time that a driver or an NLA strip sets cannot be foreseen, so that plays once."""
    timing = Timing.of(obj.nerfkiln)
    if timing.playback != "KEYED":
        return timing.curve()
    if not (keys := _keys(obj)):
        return timing.curve() if TIME in animated_paths(obj) else Curve(((0, timing.time),))
    ends = [*keys.range(), *(end for scene in obj.users_scene for end in (scene.frame_start, scene.frame_end))]
    first, last = math.floor(min(ends)), math.ceil(max(ends))
    frames = np.linspace(first, last, min(last - first + 1, _MOST_SAMPLES)).tolist()
    return Curve(tuple((frame, _keyed_time(keys, frame)) for frame in frames))


def times_around(obj: Any, timing: Timing, frame: float, offsets: tuple[float, ...]) -> tuple[float, ...]:
    """A NeRF object's times, so many frames from `frame`, for motion blur.

    A loop runs on beyond 0 and 1, as its jump back is no motion.
    """
    now = timing.time_at(frame)
    if timing.playback == "LOOP":
        return tuple(now + offset / timing.length for offset in offsets)
    if timing.playback == "KEYED" and (keys := _keys(obj)):
        return tuple(now + _keyed_time(keys, frame + offset) - _keyed_time(keys, frame) for offset in offsets)
    return tuple(timing.time_at(frame + offset) for offset in offsets)


def _keys(obj: Any) -> Any | None:
    curve = curve_of(obj, TIME)
    return curve if curve and not curve.mute else None


def _keyed_time(keys: Any, frame: float) -> float:
    return min(max(float(keys.evaluate(frame)), 0.0), 1.0)
