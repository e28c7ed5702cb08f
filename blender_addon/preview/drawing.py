"""Drawing a preview frame in a viewport, at its own depth.

A frame may be a moment older than the view. It is drawn on a plane through the NeRF, facing the camera that it was
made for, so it keeps its place in the scene until the next one comes. Blender applies no view transform to what
add-ons draw, so the shader does, from a table.
"""

import contextlib
import functools
import hashlib
import os
import time
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bpy
import gpu
import numpy as np
from gpu_extras.batch import batch_for_shader
from mathutils import Matrix

from nerfkiln.core.cameras import Camera
from nerfkiln.core.colour import VIEW_TABLE_SPAN, VIEW_TABLE_TOE, opaque
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import replacing
from nerfkiln.protocol.instances import PreviewFrame

from ..capture.render.view_transform import measure_view_table
from ..link.process import home

_CLEAR = 1 / 255  # alpha below which a pixel shows nothing, and so must write no depth
_WIPE_GAP = 0.002  # of the width, on each side of a wipe's edge, to show where that is

_VERTEX = """
void main() {
    uv = corner;
    vec2 point = mix(sensor.xy, sensor.zw, corner);
    ray_start = clip_from_camera * vec4(point * orthographic, 0.0, 1.0);
    ray_step = clip_from_camera * vec4(point * (1.0 - orthographic), -1.0, 0.0);
    gl_Position = ray_start + plane * ray_step;
    gl_Position.z = 0.0;  /* the plane is not the NeRF, so it must not be clipped */
}
"""

_FRAGMENT = """
void main() {
    vec4 light = texture(picture, uv);
    if (light.a < CLEAR || uv.x < span.x || uv.x > span.y) {
        discard;
    }
    vec4 place = ray_start + texture(depth, uv).r / light.a * ray_step;
    gl_FragDepth = clamp(0.5 + 0.5 * place.z / max(place.w, 1e-20), 0.0, 0.9999999);
    vec3 colour = max(light.rgb / light.a, 0.0);
    if (gain > 0.0) {
        vec3 node = min(log(1.0 + colour * gain / TOE) / LOG_SPAN, 1.0);
        vec3 shown = texture(table, (node.bgr * (SIZE - 1.0) + 0.5) / SIZE).rgb;
        colour = mix(shown / 12.92, pow((shown + 0.055) / 1.055, vec3(2.4)), step(0.04045, shown));
    }
    float alpha = min(light.a, 1.0);
    fragment = vec4(colour * alpha, alpha);
}
"""

_TABLE_SIZE = 32  # nodes along each channel
_STALL_SECONDS = 0.025  # a redraw or two


@dataclass(frozen=True)
class Look:
    """The scene's view transform."""

    table: Any  # a 3D texture
    exposure: float  # stops


class UploadedFrame:
    """A frame on the GPU."""

    def __init__(self, frame: PreviewFrame) -> None:
        self.frame = frame
        self._pictures = [texture(picture) for picture in frame.pictures]
        self._depth = texture(frame.depth[..., None])

    def draw(self, clip_from_frame: np.ndarray, plane: float, look: Look | None, wipe: float) -> None:
        """`clip_from_frame` (4, 4) places the world as it was for this frame; `plane` is a depth in its camera."""
        shader, batch = _program()
        camera = self.frame.camera
        left, right = -camera.cx / camera.fx, (camera.width - camera.cx) / camera.fx
        top, bottom = camera.cy / camera.fy, (camera.cy - camera.height) / camera.fy
        shader.bind()
        shader.uniform_float("clip_from_camera", Matrix((clip_from_frame @ camera.pose).tolist()))
        shader.uniform_float("sensor", (left, top, right, bottom))
        shader.uniform_float("plane", plane)
        shader.uniform_float("orthographic", float(camera.projection == "orthographic"))
        shader.uniform_float("gain", 2**look.exposure if look else 0.0)
        shader.uniform_sampler("table", look.table if look else _no_table())
        shader.uniform_sampler("depth", self._depth)
        spans = [(-1.0, 2.0)] if len(self._pictures) == 1 else [(-1.0, wipe - _WIPE_GAP), (wipe + _WIPE_GAP, 2.0)]
        for picture, span in zip(self._pictures, spans, strict=True):
            shader.uniform_sampler("picture", picture)
            shader.uniform_float("span", span)
            batch.draw(shader)


def texture(values: np.ndarray) -> Any:
    """(h, w, channels) or (d, h, w, channels) float32, with 1 or 4 channels."""
    types: Any = gpu.types
    data = types.Buffer("FLOAT", values.size, np.ascontiguousarray(values).ravel())
    return types.GPUTexture(values.shape[-2::-1], format="R32F" if values.shape[-1] == 1 else "RGBA32F", data=data)


def warm_up(look: Look) -> None:
    """Draw a clear frame. A driver builds a shader at its first use."""
    nothing = np.zeros((1, 3, 3, 4), np.float32)
    frame = PreviewFrame(0, True, Camera(np.eye(4), 3, 3, 3, 3, 1.5, 1.5), np.eye(4), nothing, nothing[0, ..., 0])
    UploadedFrame(frame).draw(np.zeros((4, 4)), 1, look, 0)


def forget() -> None:
    _program.cache_clear()
    _no_table.cache_clear()


@functools.cache
def _no_table() -> Any:
    return texture(np.zeros((2, 2, 2, 4), np.float32))


@functools.cache
def _program() -> tuple[Any, Any]:
    interface: Any = gpu.types.GPUStageInterfaceInfo("nerfkiln_frame")  # type: ignore[call-arg]
    interface.smooth("VEC2", "uv")
    interface.smooth("VEC4", "ray_start")
    interface.smooth("VEC4", "ray_step")
    info: Any = gpu.types.GPUShaderCreateInfo()
    constants = {"TOE": VIEW_TABLE_TOE, "LOG_SPAN": VIEW_TABLE_SPAN, "SIZE": _TABLE_SIZE, "CLEAR": _CLEAR}
    for name, value in constants.items():
        info.define(name, f"{value:.9f}")
    info.push_constant("MAT4", "clip_from_camera")
    info.push_constant("VEC4", "sensor")
    info.push_constant("VEC2", "span")
    for name in ("plane", "orthographic", "gain"):
        info.push_constant("FLOAT", name)
    info.sampler(0, "FLOAT_2D", "picture")
    info.sampler(1, "FLOAT_2D", "depth")
    info.sampler(2, "FLOAT_3D", "table")
    info.vertex_in(0, "VEC2", "corner")
    info.vertex_out(interface)
    info.fragment_out(0, "VEC4", "fragment")
    if hasattr(info, "depth_write"):
        info.depth_write("ANY")
    info.vertex_source(_VERTEX)
    info.fragment_source(_FRAGMENT)
    shader = gpu.shader.create_from_info(info)
    return shader, batch_for_shader(shader, "TRI_STRIP", {"corner": [(0, 0), (1, 0), (0, 1), (1, 1)]})


def view_settings_of(scene: Any) -> Hashable:
    """All that the table depends on. Exposure is applied before it, unless there are curves."""
    view = scene.view_settings
    balance = view.use_white_balance and (view.white_balance_temperature, view.white_balance_tint)
    curves: Hashable = None
    if view.use_curve_mapping:
        mapping = view.curve_mapping
        points = tuple(tuple(point.location) for curve in mapping.curves for point in curve.points)
        curves = (points, tuple(mapping.black_level), tuple(mapping.white_level), view.exposure)
    space = getattr(getattr(bpy.data, "colorspace", None), "working_space", None)  # since Blender 5
    return space, scene.display_settings.display_device, view.view_transform, view.look, view.gamma, balance, curves


def view_table(scene: Any) -> np.ndarray:
    """The scene's view transform as (n, n, n, 4) display values, by red, green and blue.

    Blender stalls at its first use of a transform, to read its files, so such a table is kept on disk.
    """
    facts = (_TABLE_SIZE, bpy.app.version, bpy.app.build_hash, _configuration(), view_settings_of(scene))
    path = home() / "view_tables" / f"{hashlib.sha256(repr(facts).encode()).hexdigest()[:20]}.rgba"
    with contextlib.suppress(OSError, ValueError):
        return np.frombuffer(path.read_bytes(), np.uint8).reshape(
            _TABLE_SIZE, _TABLE_SIZE, _TABLE_SIZE, 4
        ) / np.float32(255)
    began = time.perf_counter()
    table = opaque(measure_view_table(scene, _TABLE_SIZE))
    if time.perf_counter() - began > _STALL_SECONDS:
        with contextlib.suppress(KilnError), replacing(path) as scratch:
            scratch.write_bytes(np.round(table * 255).astype(np.uint8).tobytes())
    return table


def _configuration() -> tuple[str, float | None]:
    """A studio's own OpenColorIO file, and when it last changed."""
    path = Path(os.environ.get("OCIO", ""))
    return str(path), path.stat().st_mtime if path.is_file() else None
