"""From an animated scene to all that a capture needs to know of it before the first view."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from nerfkiln.core.errors import KilnError, some
from nerfkiln.datasets.animation import Animation
from nerfkiln.datasets.motion import MOST_KEYS, MOST_TRACKS, MOST_TRIANGLES, MOST_VALUES, Motion, Track

from ..options import CaptureOptions
from ..rigs.plan import frames_of
from ..scene.evaluated import GeometryMeasures
from ..scene.objects import nothing_to_capture
from ..scene.shapes import box_of
from ..scene.stage import WORKBENCH
from ..scene.subject import Subject, within_render
from .clock import Clock
from .fitting import fit_track, rest_frame
from .flow import FlowLimits
from .following import Following
from .history import History
from .keys import choose_keys
from .layers import let_go_of_the_inseparable
from .looks import carried_materials
from .recording import Recording, sources_of
from .rest import laid_out

_HEAVY_TRIANGLES = 200_000  # a subject with fewer keeps them all, for views that are closer than the training ones


@dataclass(frozen=True, eq=False)
class Tracking:
    frames: range  # all from the first to the last
    animation: Animation
    recording: Recording
    following: Following
    motion: Motion | None  # None if all is loose
    warnings: list[str]

    @property
    def box(self) -> np.ndarray:
        """(2, 3) round the subject's whole path."""
        between_frames = [self.motion.box] if self.motion and len(self.motion.times) > len(self.frames) else []
        return box_of(np.concatenate([*self.recording.envelopes.values(), *between_frames]))

    @property
    def has_layers(self) -> bool:
        return self.animation.has_carried and self.animation.has_loose

    def flow_limits(self, frame: int) -> FlowLimits:
        sources = self.recording.sources.values()
        boxes = [
            each.boxes[frame] for each in sources if each.is_remeshed and not each.has_velocity and frame in each.boxes
        ]
        return FlowLimits(np.reshape(boxes, (-1, 2, 3)), frame <= self.frames[0], frame >= self.frames[-1])


def every_frame(scene: Any, options: CaptureOptions) -> range:
    span = frames_of(scene, options.rig)
    if span[-1] - span[0] >= MOST_KEYS:
        raise KilnError(
            f"The animation has more than {MOST_KEYS:,} frames, which is the limit. Choose a shorter range."
        )
    return range(span[0], span[-1] + 1)


def track_subject(
    scene: Any,
    layer: Any,
    options: CaptureOptions,
    subject: Subject,
    has_cut_outs: bool,
    geometry: GeometryMeasures,
    clock: Clock,
) -> Tracking:
    """`subject` is that of the current frame. `has_cut_outs` if its alpha veils nothing. `geometry` takes in
    each frame."""
    frames, now = every_frame(scene, options), scene.frame_current
    kinds = {"opaque", "mirror", *["glass"] * (not scene.cycles.film_transparent_glass)}
    kinds |= {"see-through"} if has_cut_outs else set()

    def work(engine: Any, depsgraph: Any) -> Tracking:
        def evaluated(moment: float) -> Any:
            engine.frame_set(int(moment // 1), moment % 1)
            return depsgraph

        def record(moments: list[float]) -> None:
            for moment in clock.counting("Checking between frames", moments):
                recording.add(evaluated(moment), moment)

        is_carried = carried_materials(kinds, map(evaluated, clock.counting("Checking materials", frames)))
        recording = Recording(options, box_of(subject.hull).mean(0).astype(float), len(frames), is_carried)
        for frame in clock.counting("Following the motion", frames):
            geometry.add_frame(evaluated(frame))
            recording.add(depsgraph, float(frame))
        if not recording.envelopes:
            raise nothing_to_capture(options)
        following = Following(recording.envelopes, options)
        pixel = following.pixel
        if not 0 < pixel < np.inf:
            raise nothing_to_capture(options)
        keys = choose_keys(recording, frames, pixel, record)
        tracks = _fit_tracks(recording, keys, pixel, evaluated)
        _keep_within_limits(recording, tracks, layer)
        kept = [tracks[history] for history in recording.histories if history in tracks]
        times = (np.array(keys) - frames[0]) / max(len(frames) - 1, 1)
        motion = Motion(recording.origin, pixel, times, tuple(laid_out(kept, pixel))) if kept else None
        evaluated(now)
        recording.spoilers -= kinds & {"see-through"}
        animation = _animation(scene, frames, recording, has_carried=motion is not None and _is_cut_out(options))
        if animation.has_loose and (is_solid or not options.needs_depth):  # layers need more
            animation = _animation(scene, frames, recording, has_carried=False)
        return Tracking(frames, animation, recording, following, motion, _warnings(recording))

    is_solid = scene.render.engine == WORKBENCH  # reading puts another engine in its place
    return within_render(scene, layer, work)


def _is_cut_out(options: CaptureOptions) -> bool:
    """Otherwise the pictures hold a background, or light that changes too much from place to place."""
    return options.background == "TRANSPARENT" and options.rig.kind not in ("ROOM", "PLACE")


def _animation(scene: Any, frames: range, recording: Recording, has_carried: bool) -> Animation:
    loose = [
        each.loose_boxes if has_carried and not each.is_loose else each.boxes for each in recording.sources.values()
    ]
    shown = [each[frame] for each in loose for frame in frames if frame in each]
    ends, fps = (frames[0], frames[-1]), scene.render.fps / scene.render.fps_base
    if not shown:
        return Animation(ends, fps, has_carried, has_loose=False)
    return Animation(ends, fps, has_carried, True, box_of(np.concatenate(shown)))


def _fit_tracks(
    recording: Recording, keys: list[float], pixel: float, evaluated: Callable[[float], Any]
) -> dict[History, Track]:
    histories = [each for each in recording.histories if any(moment == int(moment) for moment in each.moments)]
    is_heavy = sum(len(each.triangles) * len(each.copies) for each in histories) > _HEAVY_TRIANGLES
    by_frame = defaultdict(list)
    for history in histories:
        by_frame[rest_frame(history, pixel)].append(history)
    tracks = {}
    for frame, resting in sorted(by_frame.items()):
        surfaces = recording.surfaces(evaluated(frame))
        for history in resting:
            if track := fit_track(history, keys, pixel, frame, surfaces[history], is_heavy):
                tracks[history] = track
    return tracks


def _keep_within_limits(recording: Recording, tracks: dict[History, Track], layer: Any) -> None:
    """The meshes that take most of what there is too much of are left loose. Of too many meshes, the least are."""
    limits: list[tuple[Callable[[Track], float], int]] = [
        (lambda track: len(track.triangles) * track.copies, MOST_TRIANGLES),
        (lambda track: max(track.modes.size, track.weights.size), MOST_VALUES),
        (lambda track: track.poses.size, MOST_VALUES),
    ]

    def carried() -> list[History]:
        return [history for history in recording.histories if history in tracks]

    def let_go(histories: list[History]) -> None:
        recording.let_go({source for history in histories for source in sources_of(history)}, is_too_heavy=True)

    let_go(sorted(carried(), key=lambda history: -len(history.triangles))[MOST_TRACKS:])
    for amount, most in limits:
        while sum(amount(tracks[history]) for history in carried()) > most:
            let_go([max(carried(), key=lambda history: amount(tracks[history]))])
    let_go_of_the_inseparable(recording, layer)


def _warnings(recording: Recording) -> list[str]:
    heavy = sorted({source.owner for source, each in recording.sources.items() if each.is_too_heavy})
    return [f"There is too much geometry to follow in {some(heavy)}, which will look softer."] if heavy else []
