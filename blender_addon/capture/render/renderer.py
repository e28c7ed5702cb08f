"""Renders one view after another from a scene that is prepared once."""

import itertools
import math
import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, get_args

import bpy
import numpy as np

from nerfkiln.core.cameras import Camera
from nerfkiln.core.colour import TONE_TOE, WorkingSpace
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import box_corners

from ..analysis import SceneAnalysis
from ..animation.flow import FlowLimits
from ..animation.following import TimedShot
from ..animation.layers import Layer, LayerSwitch
from ..materials import SHARP_FILTER_WIDTH, is_raw
from ..options import CaptureOptions
from ..pixels import read_passes, set_file_format
from ..rigs.plan import Shot, evenly_among
from ..scene.cameras import apply_camera
from ..scene.shapes import box_of
from ..scene.stage import CYCLES, EEVEE, WORKBENCH, add_studio_light
from ..solids import PartlySolid, mist_depth, switch_mist_on
from .colour_settings import working_space

_PASS_SAMPLES = 8  # for normals, albedo and masks under EEVEE or Workbench: they only smooth edges
# EEVEE takes depth from one of its jittered samples. At these counts that one is within 0.1 px of the pixel's centre.
_EEVEE_CENTRED_SAMPLES = (1, 8, 32)
_CROP_MARGIN = 3  # pixels beyond the filter, as Blender rounds a border down
# Near over far, for a camera among the geometry. A depth buffer loses precision as this shrinks.
_NEAR_CLIP_RANGE = (1e-5, 1e-3)
_CLEARANCE_OVER_NEAR = 10  # the corners of a wide frame lie much farther out than the near distance

# Small trial views tell whether a scene is lit, and how noisy. Every shard renders the same ones, and decides alike.
_TRIAL_VIEWS = 4  # spread over the rig, so that a lit side is found
_TRIAL_SIDE = 40  # pixels: a hundredth of the work of a default view
_SMALLEST_SIDE = 4  # Blender's limit

# Levels of linear light after exposure. A picture's level is that of its brightest hundredth.
_BLACK_LEVEL = 0.01  # 25 of 255 in sRGB
_DIM_LEVEL = 0.05  # 63 of 255
_GLOW_LEVEL = 0.25  # one pixel this bright shows that the darkness round it is meant
_LEAST_ALPHA = 0.25  # dividing by less would make a faint edge's noise look like light

_NOISE_LIMIT = 0.03  # standard deviation, of a display's range. Training averages less than that away
_MEDIAN_DIFFERENCE = 0.6745 * 2**0.5  # between two draws of a normal distribution, in standard deviations


@dataclass(frozen=True)
class RenderedView:
    """One view as Blender wrote it, in scratch files."""

    shot: Shot
    png: Path
    exrs: list[Path]  # multilayer; the first that has a pass wins
    far: float  # the clipping distance
    working_space: WorkingSpace
    layers: dict[Layer, Path] = field(default_factory=dict)  # multilayer too
    flow_limits: FlowLimits | None = None
    mist_depth: float = 0.0  # the distance at which its mist pass is 1, if it has one


def can_denoise() -> bool:
    import _cycles

    return bool(_cycles.with_openimagedenoise)


class ViewRenderer:
    def __init__(self, scene: Any, layer: Any, options: CaptureOptions, analysis: SceneAnalysis, scratch: Path) -> None:
        self._scene, self._layer = scene, layer
        self._options = options
        self._scratch = scratch
        self._file_numbers = itertools.count()
        self._box = analysis.box
        self._clearance = analysis.visibility.clearance
        # Cycles spends two fifths of a view's time on empty pixels. EEVEE's screen-space effects need the whole frame.
        can_crop = scene.render.engine == CYCLES and options.background == "TRANSPARENT"
        self._clock = analysis.clock
        self._tracking = tracking = analysis.tracking
        self._envelopes = tracking.recording.envelopes if tracking else {}  # by frame
        self._envelope = analysis.subject.envelope() if can_crop and not tracking else None
        self._crops_each_frame = can_crop and tracking is not None and tracking.recording.is_reach_exact
        self._layers = LayerSwitch(scene, layer, tracking.recording) if tracking and tracking.has_layers else None
        cameras = (shot.camera for shot in analysis.plan.shots)
        self._mist_depth = mist_depth(cameras, self._box) if isinstance(options, PartlySolid) else 0.0
        self._denoise = options.denoise == "ON"
        self._filter_width = scene.cycles.filter_width
        scenes_samples = scene.cycles.samples if scene.render.engine == CYCLES else scene.eevee.taa_render_samples
        self._samples = options.samples or layer.samples or scenes_samples
        scene.render.film_transparent = options.background == "TRANSPARENT"
        scene.render.use_persistent_data = True
        scene.cycles.use_animated_seed = False
        layer.samples = 0  # these two leave it to the scene's settings, which change from view to view
        layer.cycles.use_denoising = True
        self._pass_scene = _choose_passes(scene, layer, options)
        layer.use_pass_vector = any(isinstance(shot, TimedShot) and shot.has_flow for shot in analysis.plan.shots)

    def render_view(self, shot: Shot) -> RenderedView:
        scene = self._scene
        samples = math.ceil(self._samples * self._options.sample_factor(shot.split) * shot.effort)
        if self._options.needs_depth and scene.render.engine == EEVEE:
            samples = next((count for count in _EEVEE_CENTRED_SAMPLES if count >= samples), samples)
        has_layers = isinstance(shot, TimedShot) and shot.has_layers
        stem = self._scratch / str(next(self._file_numbers))
        if self._mist_depth:  # only now, as the trials may have replaced the world
            switch_mist_on(scene, self._layer, self._mist_depth)

        def render(suffix: str, is_for_shader: bool) -> tuple[float, Path]:
            if is_for_shader and is_raw(shot, self._options):
                far = self._set_up(shot, samples, denoise=False, filter_width=SHARP_FILTER_WIDTH)
            else:
                far = self._set_up(shot, samples, self._denoise)
            return far, _render(scene, shot, stem.with_suffix(suffix))

        far, exr = render(".exr", is_for_shader=not has_layers)
        view = RenderedView(shot, stem.with_suffix(".png"), [exr], far, working_space(), mist_depth=self._mist_depth)
        set_file_format(scene, "PNG", "8")
        bpy.data.images["Render Result"].save_render(str(view.png), scene=scene)
        if self._pass_scene:
            self._pass_scene.frame_current = scene.frame_current
            view.exrs.append(_render(self._pass_scene, shot, stem.with_suffix(".passes.exr")))
        if self._layers and has_layers:
            for layer in get_args(Layer):
                with self._layers.showing(layer):
                    view.layers[layer] = render(f".{layer}.exr", is_for_shader=layer == "carried")[1]
        if self._tracking and shot.frame is not None:
            return replace(view, flow_limits=self._tracking.flow_limits(shot.frame))
        return view

    def render_light(self, shot: Shot, samples: int = 0) -> np.ndarray:
        """(height, width, 4) premultiplied light before exposure. By default it has a training view's noise."""
        self._set_up(shot, samples or (self._samples if self._scene.render.engine == CYCLES else 1), denoise=False)
        channels = read_passes(_render(self._scene, shot, self._scratch / "light.exr"))
        return np.nan_to_num(np.stack([channels[f"Combined.{part}"] for part in "RGBA"], -1))

    def look_beyond_the_subject(self) -> None:
        """From now on, neither crop to it nor clip to it."""
        diagonal = np.linalg.norm(np.ptp(self._box, axis=0))
        self._box = np.stack([self._box[0] - diagonal, self._box[1] + diagonal])
        self._envelope, self._envelopes = None, {}
        self._clearance = lambda position: 0.0

    def denoise_quickly(self) -> None:
        """From now on. It is several times faster than the denoiser's defaults, and at few samples nearly as good."""
        self._denoise = True
        cycles = self._scene.cycles
        cycles.denoiser = "OPENIMAGEDENOISE"
        cycles.denoising_input_passes = "RGB_ALBEDO_NORMAL"
        cycles.denoising_prefilter = "FAST"
        cycles.denoising_quality = "BALANCED"
        cycles.denoising_use_gpu = cycles.device == "GPU"

    def check_light(self, training: list[Shot], has_light: bool) -> list[str]:
        """Light a lampless scene that renders black, and return the warnings."""
        if self._scene.render.engine == WORKBENCH:  # it brings its own light
            return []
        readings = []
        for shot in _trial_shots(training):
            rgba = self._exposed(shot)
            shown = rgba[(rgba > 0).any(-1)]
            if len(shown):
                light = shown[:, :3].max(1) / shown[:, 3].clip(_LEAST_ALPHA)
                if (level := np.percentile(light, 99)) >= _DIM_LEVEL:
                    return []
                readings.append((level, light.max()))
        if not readings:
            return []
        level, peak = np.max(readings, 0)
        if has_light or level >= _BLACK_LEVEL or peak >= _GLOW_LEVEL:
            return ["The subject is very dark. If that is not meant, add light or raise the exposure."]
        add_studio_light(self._scene)
        return ["The scene has no light to see by, so it was captured in a plain studio light. Add lights of your own."]

    def is_noisy(self, training: list[Shot]) -> bool:
        """By how much the subject's pixels differ from one seed to another. A median keeps edges out of it."""
        differences = []
        for shot in _trial_shots(training):
            reseeded = replace(shot, index=-1 - shot.index)  # the seed follows the shot's name
            pair = np.stack([self._exposed(shot), self._exposed(reseeded)])
            light = pair[:, (pair[..., 3] > 0).all(0), :3].clip(0, 1)
            first, second = np.log1p(light / TONE_TOE) / np.log1p(1 / TONE_TOE)  # about as a display shows it
            differences.append(np.abs(first - second))
        joined = np.concatenate(differences)
        return len(joined) > 0 and float(np.median(joined)) / _MEDIAN_DIFFERENCE > _NOISE_LIMIT

    def _exposed(self, shot: Shot) -> np.ndarray:
        gain = 2**self._scene.view_settings.exposure
        return self.render_light(shot) * (gain, gain, gain, 1)

    def _set_up(self, shot: Shot, samples: int, denoise: bool, filter_width: float = 0) -> float:
        """Returns the far clipping distance. The width of the pixel filter is the scene's own by default."""
        scene = self._scene
        scene.cycles.filter_width = filter_width or self._filter_width
        if shot.frame is not None:
            self._clock.go_to(shot.frame)
        moving = self._envelopes.get(scene.frame_current)
        scene.cycles.samples = scene.eevee.taa_render_samples = samples
        scene.cycles.use_denoising = denoise and can_denoise()
        # Noise that repeats in every view would be learnt as if it were there. Blender's seeds have 31 bits.
        scene.cycles.seed = zlib.crc32(f"{self._options.seed} {shot.name}".encode()) >> 1
        near, far = self._clipping(shot.camera, self._box if moving is None else box_of(moving))
        if shot.clip:
            near, far = shot.clip[0], min(far, shot.clip[1])
        scene.camera.data.clip_start, scene.camera.data.clip_end = near, far
        self._crop(shot.camera, moving if self._crops_each_frame else self._envelope)
        return far

    def _clipping(self, camera: Camera, box: np.ndarray) -> tuple[float, float]:
        """A range that cuts nothing off, yet is short enough for a depth buffer to be exact at any scale."""
        corners = box_corners(*box)
        far = 2 * float(np.linalg.norm(corners - camera.position, axis=1).max())
        lowest, highest = (share * far for share in _NEAR_CLIP_RANGE)
        if camera.has_z_depth and (nearest := camera.project(corners)[1].min()) > highest:  # all of it lies ahead
            return float(nearest) / 2, far
        return float(np.clip(self._clearance(camera.position) / _CLEARANCE_OVER_NEAR, lowest, highest)), far

    def _crop(self, camera: Camera, envelope: np.ndarray | None) -> None:
        """Render only the rectangle that the subject can touch. The picture keeps its size."""
        render = self._scene.render
        render.use_border = render.use_crop_to_border = False
        if envelope is None or not camera.has_z_depth:
            return
        places, depths = camera.project(envelope)
        margin = self._scene.cycles.filter_width + _CROP_MARGIN
        box = np.stack([places.min(0) - margin, places.max(0) + margin]) / (camera.width, camera.height)
        (left, top), (right, bottom) = box.clip(0, 1).tolist()
        if depths.min() > 0 and min((right - left) * camera.width, (bottom - top) * camera.height) > _CROP_MARGIN:
            render.use_border = True
            render.border_min_x, render.border_max_x = left, right
            render.border_min_y, render.border_max_y = 1 - bottom, 1 - top


def _choose_passes(scene: Any, layer: Any, options: CaptureOptions) -> Any:
    """EEVEE and Workbench lack some passes. Where one is wanted, this returns a copy of the scene whose quick Cycles
    render gives them, and otherwise None."""
    for name in dir(layer):
        if name.startswith("use_pass_") and name != "use_pass_cryptomatte_accurate":  # a setting, and no pass
            setattr(layer, name, name == "use_pass_combined")
    layer.use_pass_z = options.needs_depth
    pass_scene = None
    if scene.render.engine != CYCLES and (options.normals != "NONE" or options.albedo or options.masks):
        pass_scene = scene.copy()
        pass_scene.render.engine = CYCLES
        pass_scene.cycles.samples = _PASS_SAMPLES
        pass_scene.cycles.max_bounces = 0
        pass_scene.cycles.use_denoising = False
        layer = pass_scene.view_layers[layer.name]
    layer.use_pass_normal = options.normals != "NONE"
    layer.use_pass_emit = layer.cycles.denoising_store_passes = options.materials
    layer.use_pass_object_index = options.masks
    layer.use_pass_diffuse_color = layer.use_pass_glossy_color = layer.use_pass_transmission_color = options.albedo
    return pass_scene


def _render(scene: Any, shot: Shot, path: Path) -> Path:
    apply_camera(shot.camera, scene.camera, scene.render)
    try:
        bpy.ops.render.render(scene=scene.name)
        set_file_format(scene, "OPEN_EXR_MULTILAYER", "32")
        bpy.data.images["Render Result"].save_render(str(path), scene=scene)
    except RuntimeError as error:
        cause = str(error).removeprefix("Error: ").strip().rstrip(".")
        raise KilnError(f"Blender could not render {shot.name}: {cause}. Check that the scene renders.") from error
    return path


def _trial_shots(training: list[Shot]) -> Iterator[Shot]:
    for index in evenly_among(len(training), _TRIAL_VIEWS):
        camera = training[index].camera
        shrink = min(_TRIAL_SIDE / max(camera.width, camera.height), 1)
        size = (max(round(side * shrink), _SMALLEST_SIDE) for side in (camera.width, camera.height))
        yield replace(training[index], camera=camera.resized(*size))
