"""Captures the open scene. It changes the scene freely, so it belongs in a Blender of its own."""

import hashlib
import json
import shutil
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.atomic import check_writable
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.optics import BARE
from nerfkiln.datasets.writers import check_cameras

from . import device, meter, optics, pixels, products, record, stage
from .display import measure_encoding
from .estimate import Pace, count_pixels, dataset_bytes, spell_bytes
from .job import Job, Report
from .ledger import Ledger
from .plan import SPLITS, Shot
from .renderer import HALF_MAX, Exposure, Renderer, can_denoise, develop, files_of, relative_cost
from .survey import survey

_INDEX, _PROBE = "index", "probe"
_PROBE_SAMPLES = 16


def open_blend(job: Job) -> None:
    try:
        bpy.ops.wm.open_mainfile(filepath=job.blend, load_ui=False, use_scripts=job.run_scripts)
    except RuntimeError as error:
        raise KilnError(f"Blender cannot open {job.blend}. Check that it is a whole .blend file.") from error
    for name, path in job.edited_images.items():
        image: Any = bpy.data.images[name]
        values = np.load(path, allow_pickle=False)
        if tuple(image.size) != values.shape[1::-1]:
            image.scale(*values.shape[1::-1])
        image.pixels.foreach_set(values.ravel())
        image.pack()  # or Cycles would read the file on disk


def capture(job: Job, tell: Callable[[Report], None] = lambda report: None) -> Report:
    scene: Any = bpy.data.scenes[job.scene] if job.scene else bpy.context.scene
    layer = scene.view_layers.get(job.view_layer or bpy.context.view_layer.name) or scene.view_layers[0]
    if job.engine:
        scene.render.engine = job.engine
    with tempfile.TemporaryDirectory(prefix="nerfkiln-views-") as scratch:
        return _Capture(job, scene, layer, Path(scratch), tell).run()


def _digest(values: Any) -> str:
    return hashlib.blake2b(json.dumps(values).encode(), digest_size=16).hexdigest()


class _Capture:
    def __init__(self, job: Job, scene: Any, layer: Any, scratch: Path, tell: Callable[[Report], None]) -> None:
        self.job, self.options, self.scene, self.scratch, self.tell = job, job.options, scene, scratch, tell
        self.folder, self.ledger = Path(job.folder), Ledger(Path(job.folder))
        self.survey = survey(scene, layer, job.options)
        self.shots = self.survey.plan.shots
        for layout in products.layouts(job.options):
            check_cameras(layout, [shot.camera for shot in self.shots])
        if self.survey.optics and self.survey.optics.has_glass:
            self.shots = self.shots + [replace(shot, split=BARE) for shot in self.shots if shot.split == "train"]
        self.must_hide_glass = self.shots[-1].split == BARE
        self.pixels = count_pixels(shot.camera for shot in self.shots)
        self.keys = {shot.name: self._key(shot) for shot in self.shots}
        self.encoding = measure_encoding(scene, scratch)
        preferences = bpy.context.preferences.addons["cycles"].preferences
        cycles_device = device.take_cycles_device(scene, preferences, job.options.use_gpu, job.gpus)
        self.renderer = Renderer(scene, layer, job.options, self.survey.subject, self.survey.box, scratch)
        self.report = Report(warnings=self.survey.warnings, disk_bytes=dataset_bytes(job.options, self.pixels))
        self.report.device = cycles_device if scene.render.engine == stage.CYCLES else ""
        self.report.unseen = self.survey.sight.unseen_share([s.camera for s in self.shots if s.split == "train"])

    def run(self) -> Report:
        report, ledger = self.report, self.ledger
        mine = self.shots[self.job.shard[0] - 1 :: self.job.shard[1]]
        missing = [shot for shot in mine if not ledger.is_done(shot.name, self.keys[shot.name])]
        report.views, report.reused = len(mine), len(mine) - len(missing)
        report.outdated = sum(ledger.is_stale(shot.name, self.keys[shot.name]) for shot in missing)
        if self.job.rehearse:
            self._rehearse(missing)
            return report
        index = record.index_files(self.options, self.survey, self.encoding)
        self._check_folder(missing, index)
        if self.job.shard[1] == 1:
            ledger.sweep()
        # A mixture of old and new views must never pass for a dataset.
        probe = [_PROBE] if self.survey.optics else []
        surplus = ledger.names() - {*self.keys, _INDEX, *probe, *products.receipt_names(self.options)}
        changed = report.outdated or any(name.startswith(SPLITS) for name in surplus)
        for name in sorted(ledger.names() - set(self.keys) if changed else surplus):
            ledger.withdraw(name)
        self.tell(report)
        needs_probe = probe and not ledger.is_done(_PROBE, _digest(self.keys))
        if missing or needs_probe:
            self._meter()
        self._render(missing)
        if needs_probe:
            self._store_probe()
        ledger.claim(_INDEX, index)
        record.write_index(self.scene, self.options, self.survey, self.encoding, self.folder)
        report.complete = all(ledger.is_done(name, key) for name, key in self.keys.items())
        if report.complete:
            products.make_products(self.options, self.survey, ledger, _digest(self.keys), self.scratch, report)
        return report

    def _key(self, shot: Shot) -> str:
        options, camera = self.options, shot.camera
        looks: list[Any] = [options.objects and sorted(options.objects), options.surroundings, options.background]
        looks += [options.seed, options.samples, options.denoise, options.normals, files_of(shot, options)]
        # Rounded, as another machine's last bits may differ.
        place = [*camera.pose[:3, :3].ravel(), *camera.position / self.survey.sight.diagonal]
        lens = [f"{value:.6g}" for value in (camera.width, camera.height, camera.fx, camera.fy, camera.cx, camera.cy)]
        view = [(np.round(place, 5) + 0.0).tolist(), lens, camera.projection, shot.frame]
        return _digest([self.survey.fingerprint, looks, view])

    def _check_folder(self, missing: list[Shot], index: list[str]) -> None:
        self.ledger.check_free(_INDEX, index)
        self.ledger.check_free(_PROBE, [optics.PROBE] if self.survey.optics else [])
        for shot in missing:
            self.ledger.check_free(shot.name, files_of(shot, self.options).values())
        check_writable(self.folder / index[0])
        needed = self.report.disk_bytes * (len(missing) - self.report.outdated) // len(self.shots)
        if needed > (free := shutil.disk_usage(self.folder).free):
            raise KilnError(
                f"The capture needs about {spell_bytes(needed)}, but {self.folder} has {spell_bytes(free)} free. "
                "Make room, choose another folder, or capture fewer or smaller views."
            )

    def _meter(self) -> None:
        def glance(shot: Shot) -> np.ndarray:
            return self.renderer.glance(shot, self.survey.sight.clearance(shot.camera.position))

        self.report.warnings += meter.check_light(self.scene, self.shots, self.survey.subject.has_light, glance)
        may_denoise = self.options.denoise == "AUTO" and self.scene.render.engine == stage.CYCLES and can_denoise()
        if may_denoise and meter.noise_level(self.shots, glance) > meter.NOISY:
            self.renderer.denoise_quickly()
            self.report.denoised = True

    def _expose(self, shot: Shot) -> Exposure:
        if shot.split == BARE:  # they come last
            self._hide_glass()
        exposure = self.renderer.expose(shot, self.survey.sight.clearance(shot.camera.position))
        self.report.device = self.report.device or device.drawing_device()
        return exposure

    def _hide_glass(self) -> None:
        if self.must_hide_glass:
            optics.hide_glass(self.scene, self.survey.subject)
            self.must_hide_glass = False

    def _work(self, shot: Shot) -> float:
        return shot.camera.width * shot.camera.height * relative_cost(shot, self.options)

    def _render(self, shots: list[Shot]) -> None:
        """One view's files are written while the next renders."""
        pace, left = Pace(), sum(map(self._work, shots))
        written: list[Future[float]] = []
        with ThreadPoolExecutor(1) as writer:
            for shot in sorted(shots, key=lambda shot: shot.frame or 0):
                started = time.perf_counter()
                exposure = self._expose(shot)
                if written:
                    written[-1].result()
                written.append(writer.submit(self._store, exposure))
                pace.add(self._work(shot), time.perf_counter() - started)
                left -= self._work(shot)
                self.report.rendered, self.report.seconds_left = len(written), pace.seconds_for(left)
                self.tell(self.report)
        if blank := sum(view.result() == 0 for view in written):
            self.report.warnings.append(f"Views that show nothing: {blank}. Aim their cameras at the subject.")

    def _store(self, exposure: Exposure) -> float:
        name = exposure.shot.name
        self.ledger.claim(name, files_of(exposure.shot, self.options).values())
        covered = develop(exposure, self.options, self.folder)
        self.ledger.settle(name, self.keys[name])
        return covered

    def _store_probe(self) -> None:
        def render(camera: Camera) -> np.ndarray:
            light = self.renderer.glance(Shot(_PROBE, 0, camera), 0, _PROBE_SAMPLES)[..., :3]
            return light / 2**self.scene.view_settings.exposure

        self._hide_glass()  # so that every shard's is the same
        self.renderer.look_beyond_the_subject()
        probe = optics.photograph_probe(self.scene, self.options, self.survey.subject, render)
        self.ledger.claim(_PROBE, [optics.PROBE])
        pixels.write(self.folder / optics.PROBE, probe.clip(0, HALF_MAX).astype(np.float16))
        self.ledger.settle(_PROBE, _digest(self.keys))

    def _rehearse(self, missing: list[Shot]) -> None:
        """Render three views into the scratch folder, to time and weigh them."""
        self.report.cameras = [(shot.split, shot.camera.to_json()) for shot in self.survey.plan.shots]
        self._meter()
        training = [shot for shot in self.shots if shot.split == "train"]
        pace, trials = Pace(), [training[len(training) * part // 4] for part in (2, 1, 3)]
        weight = 0
        for shot in trials:
            started = time.perf_counter()
            develop(self._expose(shot), self.options, self.scratch)
            pace.add(self._work(shot), time.perf_counter() - started)
            weight += sum((self.scratch / name).stat().st_size for name in files_of(shot, self.options).values())
        self.report.seconds_left = pace.seconds_for(sum(map(self._work, missing)))
        self.report.disk_bytes = dataset_bytes(
            self.options, self.pixels, weight / count_pixels(s.camera for s in trials)
        )
