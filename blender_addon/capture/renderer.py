"""Renders one view after another from a scene that is prepared once."""

import itertools
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.cameras import Camera
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.optics import BARE

from . import pixels
from .display import set_file_format
from .intrinsics import apply_camera
from .options import CaptureOptions
from .plan import Shot
from .stage import CYCLES, EEVEE
from .subject import Subject, corners

# Training averages its views' noise away. A score cannot, so held-out views get more samples.
HELD_OUT_SAMPLES = 4
HALF_MAX = 65504.0

_ASSISTANT_SAMPLES = 8
_CROP_MARGIN = 3  # pixels beyond the filter, as Blender rounds a border down
_NO_DEPTH = 1e9
# Passes by their names in Blender 4 and 5.
_COLOUR_PASSES = (("DiffCol", "Diffuse Color"), ("GlossCol", "Glossy Color"), ("TransCol", "Transmission Color"))
_INDEX_PASS = ("IndexOB", "Object Index")


def files_of(shot: Shot, options: CaptureOptions) -> dict[str, str]:
    """A view's files within the dataset, by their keys in the transforms files."""
    files = {
        "file_path": f"{shot.name}.png",
        "linear_path": f"linear/{shot.name}.exr",
        "depth_file_path": options.needs_depth and f"depth/{shot.name}.exr",
        "normal_path": options.normals != "NONE" and f"normals/{shot.name}.exr",
        "albedo_path": options.albedo and f"albedo/{shot.name}.exr",
        "object_mask_path": options.masks and f"objects/{shot.name}.png",
    }
    if shot.split == BARE:
        files = {key: files[key] for key in ("linear_path", "depth_file_path")}
    return {key: name for key, name in files.items() if isinstance(name, str)}


def relative_cost(shot: Shot, options: CaptureOptions) -> float:
    boosted = shot.split in ("val", "test") and options.samples and options.denoise != "ON"
    return HELD_OUT_SAMPLES if boosted else 1


@dataclass(frozen=True)
class Exposure:
    """One view as Blender wrote it, in scratch files."""

    shot: Shot
    picture: Path
    layers: list[Path]  # multilayer EXRs; the first that has a pass wins
    far: float


class Renderer:
    def __init__(
        self, scene: Any, layer: Any, options: CaptureOptions, subject: Subject, box: np.ndarray, scratch: Path
    ) -> None:
        self._scene, self._options, self._box, self._scratch = scene, options, box, scratch
        # Cycles spends two fifths of a view's time on empty pixels. EEVEE's screen-space effects need the whole frame.
        can_crop = scene.render.engine == CYCLES and options.background == "TRANSPARENT" and not options.animate
        self._envelope = subject.envelope() if can_crop else None
        self._numbers, self._denoise = itertools.count(), options.denoise == "ON"
        scene.render.film_transparent = options.background == "TRANSPARENT"
        scene.render.use_persistent_data = True
        scene.cycles.use_animated_seed = False
        own_samples = scene.cycles.samples if scene.render.engine == CYCLES else scene.eevee.taa_render_samples
        self._samples = options.samples or layer.samples or own_samples
        layer.samples, layer.cycles.use_denoising = 0, True
        for name in dir(layer):
            if name.startswith("use_pass_") and name != "use_pass_cryptomatte_accurate":
                setattr(layer, name, name == "use_pass_combined")
        layer.use_pass_z = options.needs_depth
        self._assistant = None
        if options.normals != "NONE" or options.albedo or options.masks:
            if scene.render.engine != CYCLES:
                self._assistant = _assistant_of(scene)
                layer = self._assistant.view_layers[layer.name]
            layer.use_pass_normal, layer.use_pass_object_index = options.normals != "NONE", options.masks
            for kind in ("diffuse", "glossy", "transmission"):
                setattr(layer, f"use_pass_{kind}_color", options.albedo)

    def expose(self, shot: Shot, clearance: float) -> Exposure:
        """`clearance` is the distance from the camera to the nearest surface."""
        scene, options, stem = self._scene, self._options, self._scratch / str(next(self._numbers))
        samples = int(self._samples * relative_cost(shot, options))
        if options.needs_depth and scene.render.engine == EEVEE:
            samples = _centred_samples(samples)
        far = self._set_up(shot, clearance, samples, self._denoise)
        layers = [self._render(scene, shot, stem.with_suffix(".exr"))]
        set_file_format(scene, "PNG", "8")
        bpy.data.images["Render Result"].save_render(str(stem.with_suffix(".png")), scene=scene)
        if self._assistant:
            self._assistant.frame_current = scene.frame_current
            layers.append(self._render(self._assistant, shot, stem.with_suffix(".passes.exr")))
        return Exposure(shot, stem.with_suffix(".png"), layers, far)

    def glance(self, shot: Shot, clearance: float, samples: int = 0) -> np.ndarray:
        """(height, width, 4) linear light after exposure; by default with a training view's noise."""
        samples = samples or (self._samples if self._scene.render.engine == CYCLES else 1)
        self._set_up(shot, clearance, samples, denoise=False)
        channels = pixels.read_channels(self._render(self._scene, shot, self._scratch / "glance.exr"))
        colour = {name[-1]: values for name, values in channels.items() if name[:-2].endswith(".Combined")}
        gain = 2**self._scene.view_settings.exposure
        return np.nan_to_num(np.stack([colour[part] for part in "RGBA"], -1)) * (gain, gain, gain, 1)

    def look_beyond_the_subject(self) -> None:
        """From now on, neither crop to it nor clip to it."""
        diagonal = np.linalg.norm(np.ptp(self._box, axis=0))
        self._envelope, self._box = None, np.stack([self._box[0] - diagonal, self._box[1] + diagonal])

    def denoise_quickly(self) -> None:
        """Several times faster than the denoiser's defaults, and at few samples nearly as good."""
        cycles, self._denoise = self._scene.cycles, True
        cycles.denoiser, cycles.denoising_input_passes = "OPENIMAGEDENOISE", "RGB_ALBEDO_NORMAL"
        cycles.denoising_prefilter, cycles.denoising_quality = "FAST", "BALANCED"
        cycles.denoising_use_gpu = cycles.device == "GPU"

    def _set_up(self, shot: Shot, clearance: float, samples: int, denoise: bool) -> float:
        """Returns the far clipping distance."""
        scene = self._scene
        if shot.frame is not None and shot.frame != scene.frame_current:
            scene.frame_set(shot.frame)
        scene.cycles.samples = scene.eevee.taa_render_samples = samples
        scene.cycles.use_denoising = denoise and can_denoise()
        # Noise that repeats in every view would be learnt as if it were there.
        scene.cycles.seed = zlib.crc32(f"{self._options.seed} {shot.name}".encode()) >> 1
        near, far = self._clipping(shot, clearance)
        scene.camera.data.clip_start, scene.camera.data.clip_end = near, far
        self._crop(shot.camera)
        return far

    def _crop(self, camera: Camera) -> None:
        """Render only the rectangle that the subject can touch. The picture keeps its size."""
        render = self._scene.render
        render.use_border = render.use_crop_to_border = False
        if self._envelope is None or not camera.has_z_depth:
            return
        places, depths = camera.project(self._envelope)
        margin = self._scene.cycles.filter_width + _CROP_MARGIN
        box = np.stack([places.min(0) - margin, places.max(0) + margin]) / (camera.width, camera.height)
        (left, top), (right, bottom) = box.clip(0, 1).tolist()
        if depths.min() > 0 and min((right - left) * camera.width, (bottom - top) * camera.height) > _CROP_MARGIN:
            render.use_border, render.border_min_x, render.border_max_x = True, left, right
            render.border_min_y, render.border_max_y = 1 - bottom, 1 - top

    def _render(self, scene: Any, shot: Shot, path: Path) -> Path:
        apply_camera(shot.camera, scene.camera, scene.render)
        try:
            bpy.ops.render.render(scene=scene.name)
            set_file_format(scene, "OPEN_EXR_MULTILAYER", "32")
            bpy.data.images["Render Result"].save_render(str(path), scene=scene)
        except RuntimeError as error:
            cause = str(error).removeprefix("Error: ").strip().rstrip(".")
            raise KilnError(f"Blender could not render {shot.name}: {cause}. Check that the scene renders.") from error
        return path

    def _clipping(self, shot: Shot, clearance: float) -> tuple[float, float]:
        """A range that cuts nothing off, yet is short enough for a depth buffer to be exact at any scale."""
        camera = shot.camera
        far = 2 * float(np.linalg.norm(corners(self._box) - camera.position, axis=1).max())
        if camera.has_z_depth and (ahead := camera.project(corners(self._box))[1].min()) > 1e-3 * far:
            return float(ahead) / 2, far
        return float(np.clip(clearance / 10, 1e-5 * far, 1e-3 * far)), far


def _centred_samples(wanted: int) -> int:
    """EEVEE takes depth from one of its jittered samples. At these counts it is within 0.1 px of the pixel's centre."""
    return next((count for count in (1, 8, 32) if count >= wanted), wanted)


def can_denoise() -> bool:
    import _cycles

    return bool(_cycles.with_openimagedenoise)


def develop(exposure: Exposure, options: CaptureOptions, folder: Path) -> float:
    """Write a view's files, and return the share of its pixels that show something. It never calls Blender."""
    channels: dict[str, np.ndarray] = {}
    for path in reversed(exposure.layers):
        channels |= {".".join(name.split(".")[-2:]): values for name, values in pixels.read_channels(path).items()}
        path.unlink()

    def layer(names: tuple[str, ...], parts: str) -> np.ndarray:
        name = next(name for name in names if f"{name}.{parts[0]}" in channels)
        return np.nan_to_num(np.stack([channels[f"{name}.{part}"] for part in parts], -1))

    paths = {key: folder / name for key, name in files_of(exposure.shot, options).items()}
    colour = layer(("Combined",), "RGBA")
    pixels.write(paths["linear_path"], colour.clip(-HALF_MAX, HALF_MAX).astype(np.float16))
    if options.needs_depth:
        depth = layer(("Depth",), "Z")
        known = (depth > 0) & (depth < min(0.9 * exposure.far, _NO_DEPTH)) & (colour[..., 3:] > 0)
        pixels.write(paths["depth_file_path"], np.where(known, depth, np.float32(0)), ("Z",))
    if exposure.shot.split == BARE:
        exposure.picture.unlink()
        return 1.0
    if options.normals != "NONE":
        normals = layer(("Normal",), "XYZ")
        normals /= np.maximum(np.linalg.norm(normals, axis=-1, keepdims=True), 1e-6)
        if options.normals == "CAMERA":
            normals = normals @ exposure.shot.camera.pose[:3, :3]
        pixels.write(paths["normal_path"], normals.astype(np.float16))
    if options.albedo:
        albedo = np.sum([layer(names, "RGB") for names in _COLOUR_PASSES], 0).clip(0, 1)
        pixels.write(paths["albedo_path"], albedo.astype(np.float16))
    if options.masks:
        pixels.write(paths["object_mask_path"], layer(_INDEX_PASS, "X").round().astype(np.uint16))
    with replacing(paths["file_path"]) as scratch:
        scratch.write_bytes(_without_text(exposure.picture.read_bytes()))
    exposure.picture.unlink()
    return float((colour[..., 3] > 0).mean())


def _without_text(png: bytes) -> bytes:
    """Blender notes the date and the .blend's path in a PNG. A dataset is shared, and should not depend on either."""
    kept, start = [png[:8]], 8
    while start < len(png):
        end = start + 12 + int.from_bytes(png[start : start + 4], "big")
        if png[start + 4 : start + 8] != b"tEXt":
            kept.append(png[start:end])
        start = end
    return b"".join(kept)


def _assistant_of(scene: Any) -> Any:
    """EEVEE and Workbench lack some passes, so a quick Cycles render of the same objects gives all of them."""
    assistant = scene.copy()
    assistant.render.engine = CYCLES
    assistant.cycles.samples, assistant.cycles.max_bounces = _ASSISTANT_SAMPLES, 0
    assistant.cycles.use_denoising = False
    return assistant
