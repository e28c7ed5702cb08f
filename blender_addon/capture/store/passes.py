"""How the passes of one render become a view's files."""

from functools import cached_property
from pathlib import Path

import numpy as np

from nerfkiln.core.colour import as_halves
from nerfkiln.core.files import write_bytes
from nerfkiln.datasets.optics import BARE

from .. import pixels
from ..animation.flow import optical_flow
from ..animation.following import TimedShot
from ..materials import base_normals
from ..options import CaptureOptions
from ..render.renderer import RenderedView
from ..rigs.plan import Shot
from ..solids import solid_pixels

# Where a ray meets nothing, Cycles gives a depth of 1e10, and EEVEE in Blender 4 about the far clipping distance.
_NO_DEPTH = 1e9
_NO_DEPTH_SHARE = 0.99  # of that distance, which the subject reaches only where an artist's camera cuts it
_SHORTEST_NORMAL = 1e-6  # keeps the background's at zero
_DARKEST_ALBEDO = 1e-6
# Passes by their names in Blender 4 and 5.
_COLOUR_PASSES = (("DiffCol", "Diffuse Color"), ("GlossCol", "Glossy Color"), ("TransCol", "Transmission Color"))
_EMISSION_PASS = ("Emit", "Emission")
_INDEX_PASS = ("IndexOB", "Object Index")
_FLOW_FILES = ("flow_forward", "flow_backward")
_LAYER_FILES = ("carried_image", "carried_depth", "loose_image", "loose_depth")
_IN_FRONT = 1 - 1e-4  # of the depth of a holdout, which is in the depth pass too
_PNG_SIGNATURE_BYTES = 8
_PNG_CHUNK_OVERHEAD = 12  # bytes: its length, type and checksum


class _Passes:
    """Those of one render. Its scratch files go as they are read, and the first that has a pass wins."""

    def __init__(self, exrs: list[Path], far: float) -> None:
        self._far = far
        self._channels: dict[str, np.ndarray] = {}
        for exr in reversed(exrs):
            self._channels |= pixels.read_passes(exr)
            exr.unlink()
        self.light = self.read(("Combined",), "RGBA")

    @cached_property
    def depth(self) -> np.ndarray:
        """(height, width), and 0 where it is unknown."""
        depth = self.read(("Depth",), "Z")[..., 0]
        is_known = (self.light[..., 3] > 0) & (depth > 0) & (depth < min(_NO_DEPTH_SHARE * self._far, _NO_DEPTH))
        return np.where(is_known, depth, np.float32(0))

    def read(self, names: tuple[str, ...], parts: str) -> np.ndarray:
        name = next(name for name in names if f"{name}.{parts[0]}" in self._channels)
        return np.nan_to_num(np.stack([self._channels[f"{name}.{part}"] for part in parts], -1))


def files_of(shot: Shot, options: CaptureOptions) -> dict[str, str]:
    """A view's files within the dataset, by their keys in the transforms files."""
    files = {
        "file_path": f"{shot.name}.png",
        "linear_path": f"linear/{shot.name}.exr",
        "depth_file_path": options.needs_depth and f"depth/{shot.name}.exr",
        "normal_path": options.normals != "NONE" and f"normals/{shot.name}.exr",
        "albedo_path": options.albedo and f"albedo/{shot.name}.exr",
        "base_normal_path": options.materials and f"base_normals/{shot.name}.exr",
        "emission_path": options.materials and f"emission/{shot.name}.exr",
        "object_mask_path": options.masks and f"objects/{shot.name}.png",
    }
    if isinstance(shot, TimedShot):
        names = _FLOW_FILES * shot.has_flow + _LAYER_FILES * shot.has_layers
        files |= {f"{name}_path": f"{name}/{shot.name}.exr" for name in names}
    if shot.split == BARE:
        wanted = (
            files.keys() - {"file_path", "object_mask_path"}
            if options.materials
            else {"linear_path", "depth_file_path"}
        )
        files = {key: name for key, name in files.items() if key in wanted}
    return {key: name for key, name in files.items() if isinstance(name, str)}


def write_view(view: RenderedView, options: CaptureOptions, folder: Path) -> bool:
    """Turn a view's scratch files into the dataset's, and say whether its picture is blank.

    It never calls Blender, so it may run in a thread.
    """
    whole = _Passes(view.exrs, view.far)
    layers = {name: _Passes([exr], view.far) for name, exr in view.layers.items()}
    read_pass = (layers["carried"] if layers and options.materials else whole).read
    paths = {key: folder / name for key, name in files_of(view.shot, options).items()}
    pixels.write(paths["linear_path"], as_halves(whole.light), space=view.working_space)
    if path := paths.get("depth_file_path"):
        pixels.write(path, whole.depth, ("Z",))
    if layers:
        carried, loose = layers["carried"].depth, layers["loose"].depth
        loose[(carried > 0) & (loose > _IN_FRONT * carried)] = 0
    for name, layer in layers.items():
        pixels.write(paths[f"{name}_image_path"], as_halves(layer.light), space=view.working_space)
        pixels.write(paths[f"{name}_depth_path"], layer.depth, ("Z",))
    if view.flow_limits and "flow_forward_path" in paths:
        moving = layers.get("loose", whole)
        vectors, alpha = moving.read(("Vector",), "XYZW"), moving.light[..., 3]
        flows = optical_flow(vectors, alpha, moving.depth, view.shot.camera, view.flow_limits)
        for way, flow in zip(_FLOW_FILES, flows, strict=True):
            pixels.write(paths[f"{way}_path"], as_halves(flow))
    if path := paths.get("normal_path"):
        normals = read_pass(("Normal",), "XYZ")
        normals /= np.maximum(np.linalg.norm(normals, axis=-1, keepdims=True), _SHORTEST_NORMAL)
        if options.normals == "CAMERA":
            normals = normals @ view.shot.camera.pose[:3, :3]
        pixels.write(path, as_halves(normals))
    if path := paths.get("albedo_path"):
        diffuse, glossy, transmission = (read_pass(names, "RGB") for names in _COLOUR_PASSES)
        albedo = diffuse + glossy + transmission
        pixels.write(path, as_halves(albedo.clip(0, 1)), space=view.working_space)
        if path := paths.get("emission_path"):
            opacity = 1 - transmission.sum(-1) / albedo.sum(-1).clip(_DARKEST_ALBEDO)
            emission = np.dstack([read_pass(_EMISSION_PASS, "RGB"), opacity])
            pixels.write(path, as_halves(emission), space=view.working_space)
    if path := paths.get("base_normal_path"):  # which comes only with the normals and the emission
        under = base_normals(read_pass(("Denoising Normal",), "XYZ"), normals, view.shot.camera)
        if view.mist_depth:
            distance = view.mist_depth * read_pass(("Mist",), "Z")[..., 0]
            under = np.dstack([under, solid_pixels(whole.depth, distance, opacity, view.shot.camera)])
        pixels.write(path, as_halves(under))
    if path := paths.get("object_mask_path"):
        pixels.write(path, whole.read(_INDEX_PASS, "X").round().astype(np.uint16))
    if path := paths.get("file_path"):
        write_bytes(path, _without_text(view.png.read_bytes()))
    view.png.unlink()
    return "file_path" in paths and not (whole.light[..., 3] > 0).any()


def _without_text(png: bytes) -> bytes:
    """Blender notes the date and the .blend's path in a PNG. A dataset is shared, and should not depend on either."""
    start = _PNG_SIGNATURE_BYTES
    kept = [png[:start]]
    while start < len(png):
        end = start + _PNG_CHUNK_OVERHEAD + int.from_bytes(png[start : start + 4], "big")
        if png[start + 4 : start + 8] != b"tEXt":
            kept.append(png[start:end])
        start = end
    return b"".join(kept)
