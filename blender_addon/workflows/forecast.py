"""How long a whole Bake will take, said before the click.

Training takes the time that it is given. The capture before it and the meshes after it depend on the machine and on
the scene, so they are given as a range, which narrows as Bakes are timed.
"""

import contextlib
import functools
import hashlib
import os
import time
from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import read_json, write_json
from nerfkiln.core.validation import read_settings

from ..capture.estimate import spell_seconds
from ..capture.options import LISTED_RIGS, OUTDOOR_EFFORT, CaptureOptions
from ..link.process import home
from ..link.steps import Status, Steps, reworded
from . import animations, places
from .moving_shapes import MOST_PAGES
from .session import SceneRef, session
from .sketch import Sketch
from .train import baking_seconds

# The usual costs, rounded from Bakes of glTF samples on a processor.
_PREPARATION_SECONDS = 6.0  # to start the background Blender, look at the scene, and render the trials and the probe
_VIEW_SECONDS = 0.1  # to set a view up and to write it, whatever its size
_SAMPLE_CORE_SECONDS = 2.5e-6  # for one sample of one pixel: a metal bottle takes 1.6e-6, and coated wicker 5e-6
_FULL_FRAME_FACTOR = 3
_LOADING_SECONDS = 4.0  # before the first step of training
_STAND_IN_SECONDS = 10.0
_PAGE_SECONDS = 3.0  # of a flipbook
_LAYERS_FACTOR = 2.5  # for an animation that is rendered in layers
_SPLAT_SECONDS = 120.0  # the longest that the backend chooses by itself
_MESH_SECONDS = 10.0
_MESH_RESOLUTION = 256  # at which it takes that long. A surface's voxels grow with the square

# How many times slower or faster than expected the capture and the mesh may be. These are judgements.
_UNTIMED_DOUBT = 3.0  # a GPU is that much faster, and fur or glass that much slower
_OTHER_SCENE_DOUBT = 1.7
_COMPILE_SECONDS = 30.0  # which the first training on a machine may spend on its kernels

_VERSION = 1


@dataclass(frozen=True)
class Pace:
    """The last Bake that was timed with one render engine, as multiples of the usual costs."""

    capture: float = 1.0
    mesh: float = 1.0
    work: str = ""  # a digest of its subject and settings


@dataclass(frozen=True)
class PaceFile:
    version: int = _VERSION
    engines: dict[str, Pace] = field(default_factory=dict)


@dataclass(frozen=True)
class Forecast:
    """The usual seconds of each stage of one Bake."""

    capture: float
    training: float
    mesh: float
    engine: str
    work: str  # as in `Pace`

    def span(self) -> tuple[float, float]:
        """The least and the most seconds to expect on this machine. They are equal once this very Bake was timed."""
        paces = _read_paces(_pace_path())
        pace = paces.get(self.engine, Pace())
        doubt = 1 if pace.work == self.work else _OTHER_SCENE_DOUBT if pace.work else _UNTIMED_DOUBT
        uncertain = pace.capture * self.capture + pace.mesh * self.mesh
        return self.training + uncertain / doubt, self.training + uncertain * doubt + _COMPILE_SECONDS * (not paces)

    def words(self) -> str:
        least, most = (spell_seconds(max(5 * round(seconds / 5), 5)) for seconds in self.span())
        if least == most:
            return f"Takes about {most}"
        number, unit = least.split()
        return f"Takes {number if most.endswith(unit) else least} to {most}"


def of(scene: Any, sketch: Sketch) -> Forecast | None:
    """None if there is nothing to bake."""
    if (options := sketch.options) is None or sketch.problem:
        return None
    settings = scene.nerfkiln
    engine = scene.render.engine if options.engine == "SCENE" else options.engine
    mesh = (settings.mesh_resolution, settings.mesh_faces, settings.mesh_colour)
    mesh_seconds = _STAND_IN_SECONDS + _MESH_SECONDS * (settings.mesh_resolution / _MESH_RESOLUTION) ** 2
    if options.animate:
        options = animations.as_baked(scene, options, sketch.span)
        sketch = sketch if options.rig.kind in LISTED_RIGS else replace(sketch, views=[])  # There will be more.
        mesh_seconds += MOST_PAGES * _PAGE_SECONDS * sketch.may_be_loose
    elif settings.bake_result == "SPLATS":
        mesh = (settings.bake_result, settings.splat_count, settings.splat_seconds)
        mesh_seconds = _LOADING_SECONDS + (settings.splat_seconds or _SPLAT_SECONDS)
    seconds = baking_seconds(settings, options.animate)
    return Forecast(
        capture=_capture_seconds(scene, options, sketch),
        training=_LOADING_SECONDS + places.seconds_for(seconds, _views_of_place(scene, options, sketch)),
        mesh=mesh_seconds,
        engine=engine,
        work=hashlib.sha256(repr((sketch.words, options, mesh)).encode()).hexdigest(),
    )


def _views_of_place(scene: Any, options: CaptureOptions, sketch: Sketch) -> int:
    """0 for anything else. Check's count is exact."""
    if not sketch.area:
        return 0
    checked = sum(split == "train" for split, _ in sketch.views)
    return checked or places.expected_views(sketch.area, options, 1 / scene.unit_settings.scale_length)


def _capture_seconds(scene: Any, options: CaptureOptions, sketch: Sketch) -> float:
    # Some rigs have no cameras until the capture has looked at the scene.
    counts = {
        "train": _views_of_place(scene, options, sketch) or options.views,
        "val": options.val_views,
        "test": options.test_views,
    }
    counts = Counter(split for split, _ in sketch.views) or counts
    width, height = (sketch.views[0][1].width, sketch.views[0][1].height) if sketch.views else options.size
    as_baked = replace(
        options, materials=(options.animate or scene.nerfkiln.method == "hashgrid") and options.rig.kind != "ROOM"
    )
    weighted_views = sum(count * as_baked.sample_factor(split) for split, count in counts.items())
    if sketch.area and as_baked.materials:
        weighted_views -= (1 - OUTDOOR_EFFORT) * counts["train"]
    samples = weighted_views * width * height * (options.samples or scene.cycles.samples)
    filled: float = _FULL_FRAME_FACTOR if options.background == "WORLD" or options.rig.kind == "ROOM" else 1
    filled *= _LAYERS_FACTOR if options.animate and sketch.may_be_loose else 1
    rendering = samples * filled * _SAMPLE_CORE_SECONDS / (os.cpu_count() or 1)
    return _PREPARATION_SECONDS + sum(counts.values()) * _VIEW_SECONDS + rendering


def timed(scene: SceneRef, bake: Steps[str], forecast: Forecast) -> Steps[str]:
    """The same Bake. If it ends well, what it took before and after training becomes this machine's pace."""
    began = time.monotonic()
    training: list[float] = []  # when it was first and last seen

    def watch(status: Status) -> Status:
        if session.is_training:
            training[1:] = [time.monotonic()]
        return status

    outcome = yield from reworded(bake, watch)
    _, report = session.captures.get(scene.uid, (None, None))
    if training and report and not report.reused:
        capture = (training[0] - began) / forecast.capture
        mesh = (time.monotonic() - training[-1]) / forecast.mesh
        _write_pace(forecast.engine, Pace(capture, mesh, forecast.work))
    return outcome


def _pace_path() -> Path:
    return home() / "pace.json"


@functools.cache  # as a panel asks at every redraw
def _read_paces(path: Path) -> dict[str, Pace]:
    """A file that is missing, damaged or of another version only means that nothing was timed."""
    try:
        stored = read_settings(PaceFile, read_json(path), path)
    except KilnError:
        return {}
    return stored.engines if stored.version == _VERSION else {}


def _write_pace(engine: str, pace: Pace) -> None:
    path = _pace_path()
    with contextlib.suppress(KilnError):  # The Bake is good, even if its time cannot be kept.
        write_json(path, asdict(PaceFile(engines={**_read_paces(path), engine: pace})))
    _read_paces.cache_clear()
