"""Captures the open scene. It changes the scene freely, so it belongs in a Blender of its own."""

import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import asdict
from pathlib import Path
from typing import Any, TypeAlias

import bpy
import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.validation import read_settings
from nerfkiln.datasets.optics import BARE
from nerfkiln.protocol.workers import send_event

from . import pixels
from .addons import enable_addons, run_hooks
from .analysis import analyse_scene, missing_texture_warnings
from .animation.clock import StageListener
from .animation.following import TimedShot
from .estimate import count_pixels, dataset_bytes
from .job import CaptureJob, CaptureReport
from .probe import photograph_probe
from .render.colour_settings import use_srgb_display
from .render.device import drawing_device, take_cycles_device
from .render.renderer import RenderedView, ViewRenderer, can_denoise
from .render.view_transform import measure_encoding
from .rigs.plan import Shot, evenly_among
from .scene.stage import CYCLES, engine_of
from .store.dataset import DatasetFolder
from .store.evidence import Evidence, count_differing, levels_of
from .store.passes import files_of, write_view
from .store.released import has_released_views, released_fingerprint
from .undersides import light_patches

ProgressListener: TypeAlias = Callable[[CaptureReport], None]

_DRY_RUN_VIEWS = (0.5, 0.25, 0.75)  # how far down the rig. The first only warms the engine up
_TABLE_STRIDE = 6  # of a view table's nodes along each axis, which leaves enough to tell one transform from another
_TABLE_SLACK = 1 / 255
_RECHECKED_VIEWS = 4  # of those that release 0.1.0 rendered
_STRAY_PIXELS = 2  # in one of them, where another processor's rounding sends a path another way


def fulfil(request: dict[str, Any]) -> dict[str, Any]:
    """What `main` calls for the add-on's order."""
    job = read_settings(CaptureJob, request, "The capture job")
    warnings = enable_addons(job.addons)
    _open_blend(job)
    warnings += run_hooks(job.addons, _scene_of(job))

    def tell(report: CaptureReport) -> None:
        send_event(progress=asdict(report))

    report = capture(job, tell, lambda doing: tell(CaptureReport(stage=doing)))
    report.warnings += warnings
    return asdict(report)


def capture(
    job: CaptureJob, on_progress: ProgressListener = lambda report: None, on_stage: StageListener = lambda doing: None
) -> CaptureReport:
    scene = _scene_of(job)
    layer = scene.view_layers.get(job.view_layer or bpy.context.view_layer.name) or scene.view_layers[0]
    if job.engine:
        scene.render.engine = job.engine
    scene.render.engine = engine_of(scene, job.options)
    use_srgb_display(scene)
    with tempfile.TemporaryDirectory(prefix="nerfkiln-views-") as scratch:
        return _CaptureRun(job, scene, layer, Path(scratch), on_stage).run(on_progress)


def _scene_of(job: CaptureJob) -> Any:
    return bpy.data.scenes[job.scene] if job.scene else bpy.context.scene


def _layered_work(shot: Shot) -> int:
    """The two layers of a view together take about as much time and disk as the whole."""
    return 2 if isinstance(shot, TimedShot) and shot.has_layers else 1


def _open_blend(job: CaptureJob) -> None:
    try:
        bpy.ops.wm.open_mainfile(filepath=job.blend, load_ui=False, use_scripts=job.run_scripts)
    except RuntimeError as error:
        raise KilnError(f"Blender cannot open {job.blend}. Check that it is a whole .blend file.") from error
    for name, path in job.edited_images.items():
        image: Any = bpy.data.images[name]
        values = np.load(path, allow_pickle=False)
        height, width = values.shape[:2]
        if tuple(image.size) != (width, height):
            image.scale(width, height)
        image.pixels.foreach_set(values.ravel())
        image.pack()  # or Cycles would read the file on disk


class _CaptureRun:
    def __init__(self, job: CaptureJob, scene: Any, layer: Any, scratch: Path, on_stage: StageListener) -> None:
        self.job = job
        self.scene = scene
        self.scratch = scratch
        self.timings: list[tuple[float, float]] = []  # the work and the seconds of each view so far
        has_released = has_released_views(Path(job.folder))
        self.released_fingerprint = released_fingerprint(scene, layer, job.options) if has_released else ""
        self.analysis = analysis = analyse_scene(
            scene, layer, job.options, job.selection, Path(job.earlier) if job.earlier else None, on_stage
        )
        self.options = options = analysis.options
        self.frame = scene.frame_current  # at which the subject was read
        self.training = analysis.plan.shots_of("train")
        self.shots = analysis.plan.shots + (analysis.optics.bare_shots(self.training) if analysis.optics else [])
        self.pixel_count = count_pixels(shot.camera for shot in self.shots)
        self.encoding = measure_encoding(scene)
        self.dataset = DatasetFolder(Path(job.folder), options, analysis, self.shots, self.encoding)
        shard, shards = job.shard
        self.kept = self.dataset.whole_in(Path(job.earlier), [s for s in self.shots[shard - 1 :: shards] if s.is_kept])
        preferences = bpy.context.preferences.addons["cycles"].preferences
        cycles_device, device_warnings = take_cycles_device(scene, preferences, options.use_gpu, job.devices)
        self.renderer = ViewRenderer(scene, layer, options, analysis, scratch)
        self.report = CaptureReport(
            title=analysis.choice.title,
            objects=analysis.objects,
            options=analysis.choice.options.to_json(),
            device=cycles_device if scene.render.engine == CYCLES else "",
            disk_bytes=dataset_bytes(options, self.pixel_count) * max(map(_layered_work, self.training)),
            training_pixels=count_pixels(shot.camera for shot in self.training),
            unseen=None
            if options.animate or analysis.place
            else analysis.visibility.unseen_share([s.camera for s in self.training]),
            warnings=analysis.warnings + (missing_texture_warnings() if job.warn_of_missing_textures else []),
        )
        if place := analysis.place:
            self.report.coverage, self.report.detail = place.record.coverage, place.detail
            self.report.edited = None if place.edited is None else place.edited.reshape(-1, 6).tolist()
        if scene.render.engine == CYCLES:
            self.report.warnings += device_warnings
        if options.denoise == "ON" and scene.render.engine == CYCLES and not can_denoise():
            self.report.warnings.append("This build of Blender has no denoiser, so the views were not denoised.")

    def run(self, on_progress: ProgressListener) -> CaptureReport:
        report = self.report
        shard, shards = self.job.shard
        mine = self.shots[shard - 1 :: shards]
        cameras = [shot.camera for shot in self.analysis.plan.shots]
        report.warnings += self.job.check_size(len(cameras), max(camera.width * camera.height for camera in cameras))
        if self.job.dry_run:
            self._estimate(self._take_stock(mine)[0])
            return report
        self.dataset.check_ours(mine)
        with self.dataset.locked(self.job.shard) as is_locked:
            if not is_locked:
                report.warnings.append("This disk has no locks, so start no second capture into the folder meanwhile.")
            missing, adopted = self._take_stock(mine)
            self.dataset.check_room(report.disk_bytes * (len(missing) - report.outdated) // len(self.shots))
            self.dataset.begin(adopted, replaces_views=report.outdated > 0, is_alone=shards == 1)
            self.dataset.take_over(self.kept, Path(self.job.earlier))
            on_progress(report)
            lacks_probe = self.dataset.lacks_probe()
            self._render_and_store(missing, on_progress)
            if lacks_probe:
                self._store_probe()
            self.dataset.finish(self.scene, self.scratch, report, is_alone=shards == 1)
        report.files = list(map(str, self.analysis.fingerprint.files))
        return report

    def _take_stock(self, mine: list[Shot]) -> tuple[list[Shot], set[Shot]]:
        """The views that are to be rendered, and those of release 0.1.0 that are kept."""
        self._run_trials()
        self.dataset.rest_on(self._gather_evidence())
        released = self.dataset.released_views(mine, self.released_fingerprint) if self.released_fingerprint else []
        adopted = set(released if self._render_alike([shot for shot in released if shot.split != BARE]) else ())
        missing = [shot for shot in mine if not (shot in adopted or shot in self.kept or self.dataset.has_view(shot))]
        self.report.views = len(mine)
        self.report.reused = len(mine) - len(missing)
        self.report.outdated = sum(map(self.dataset.has_outdated_view, missing))
        return missing, adopted

    def _gather_evidence(self) -> Evidence:
        sums, slack = self.analysis.geometry.numbers()
        table = self.encoding.view_table
        shown = np.empty(0) if table is None else table[::_TABLE_STRIDE, ::_TABLE_STRIDE, ::_TABLE_STRIDE].ravel()
        numbers = np.concatenate([sums, shown, [self.report.denoised]])
        slack = np.concatenate([slack, np.full(len(shown), _TABLE_SLACK), [0]])
        gain = [*[2**self.encoding.exposure] * 3, 1]
        return Evidence(numbers, slack, self.training, lambda shot: self.renderer.render_light(shot, 1) * gain)

    def _render_alike(self, stored: list[Shot]) -> bool:
        """Whether a few of these views, which have no evidence of their own, come out as they did."""
        for shot in (stored[index] for index in evenly_among(len(stored), _RECHECKED_VIEWS) if stored):
            write_view(self._render(shot), self.options, self.scratch)
            name = files_of(shot, self.options)["linear_path"]
            then, now = (levels_of(pixels.read(folder / name)) for folder in (Path(self.job.folder), self.scratch))
            if count_differing(then, now) > _STRAY_PIXELS:
                return False
        return bool(stored)

    def _run_trials(self) -> None:
        """They may add a light, and switch the denoiser on."""
        self.report.warnings += self.renderer.check_light(self.training, self.analysis.subject.has_light)
        if glow := self.analysis.underside_glow:
            light_patches(self.scene, glow, self.analysis.box, self.renderer.render_light)
        may_denoise = self.options.denoise == "AUTO" and self.scene.render.engine == CYCLES and can_denoise()
        if may_denoise and self.renderer.is_noisy(self.training):
            self.renderer.denoise_quickly()
            self.report.denoised = True

    def _store_probe(self) -> None:
        if optics := self.analysis.optics:
            optics.hide(self.scene)  # as it is in a shard that rendered bare views, so that all shards agree
        self.renderer.look_beyond_the_subject()
        self.analysis.clock.go_to(self.frame)
        subject, render = self.analysis.subject, self.renderer.render_light
        self.dataset.store_probe(photograph_probe(self.scene, self.options, subject, render, optics is not None))

    def _render_and_store(self, shots: list[Shot], on_progress: ProgressListener) -> None:
        """One view's files are written while the next renders."""
        work_left = sum(map(self._work, shots))
        stored: list[Future[bool]] = []
        shots = sorted(shots, key=lambda shot: shot.frame or 0)
        with ThreadPoolExecutor(1) as writer:
            for shot in shots:
                started = time.perf_counter()
                view = self._render(shot)
                if stored:
                    stored[-1].result()  # so that scratch files never pile up, and a full disk stops the renders
                stored.append(writer.submit(self.dataset.store_view, view))
                self.timings.append((self._work(shot), time.perf_counter() - started))
                work_left -= self._work(shot)
                self.report.rendered = len(stored)
                self.report.seconds_left = self._seconds_for(work_left)
                on_progress(self.report)
        tracking = self.analysis.tracking
        is_away = [tracking is not None and shot.frame not in tracking.recording.envelopes for shot in shots]
        if blank := sum(is_blank.result() and not away for is_blank, away in zip(stored, is_away, strict=True)):
            self.report.warnings.append(f"Views that show nothing: {blank}. Aim their cameras at the subject.")

    def _estimate(self, missing: list[Shot]) -> None:
        """Render a few views into the scratch folder, to time and weigh them."""
        self.report.cameras = [(shot.split, shot.camera.to_json()) for shot in self.analysis.plan.shots]
        shots = [self.training[int(share * len(self.training))] for share in _DRY_RUN_VIEWS]
        written = 0
        for shot in shots:
            started = time.perf_counter()
            write_view(self._render(shot), self.options, self.scratch)
            self.timings.append((self._work(shot), time.perf_counter() - started))
            written += sum((self.scratch / name).stat().st_size for name in files_of(shot, self.options).values())
        self.report.seconds_left = self._seconds_for(sum(map(self._work, missing)))
        bytes_per_pixel = written / count_pixels(shot.camera for shot in shots)
        self.report.disk_bytes = dataset_bytes(self.options, self.pixel_count, bytes_per_pixel)

    def _render(self, shot: Shot) -> RenderedView:
        if self.analysis.optics and shot.split == BARE:  # Hidden glass does not come back, so these shots are the last.
            self.analysis.optics.hide(self.scene)
        view = self.renderer.render_view(shot)
        self.report.device = self.report.device or drawing_device()
        return view

    def _seconds_for(self, work: float) -> float:
        """The first view also loads the scene and compiles shaders, so it counts only while it is the only one."""
        done, seconds = map(sum, zip(*(self.timings[1:] or self.timings), strict=True))
        return work * seconds / done

    def _work(self, shot: Shot) -> float:
        """In proportion to the time that it takes."""
        effort = shot.effort * _layered_work(shot)
        return shot.camera.width * shot.camera.height * self.options.sample_factor(shot.split) * effort
