"""A traced ray in the viewports: its samples in place, and a plot of what happens along it."""

from typing import Any

import blf
import bpy
import gpu
import numpy as np
from gpu_extras.batch import batch_for_shader

from nerfkiln.protocol.messages import RaySamples

from .viewport import redraw_viewports

# Pixels, before the interface's scale.
_PLOT_CORNER = (70, 70)
_PLOT_SIZE = (340, 130)
_MARGIN = (12, 30)
_COLOURS = {"Density": (0.35, 0.7, 1, 1), "Transmittance": (0.9, 0.9, 0.9, 1), "Weight": (1, 0.62, 0.2, 1)}
_SQUARE = np.array([(-1, -1), (1, -1), (1, 1), (-1, -1), (1, 1), (-1, 1)], np.float32)


def curves(ray: RaySamples) -> dict[str, np.ndarray]:
    """(n, 2) points in the unit square, by name. Density is scaled to its peak; the others run from 0 to 1."""
    span = np.ptp(ray.distances)
    along = (ray.distances - ray.distances[0]) / span if span else np.full(len(ray.distances), 0.5)
    heights = (ray.density / (ray.density.max() or 1), ray.transmittance, ray.weights)
    return {name: np.stack([along, height], -1) for name, height in zip(_COLOURS, heights, strict=True)}


class RayOverlay:
    def __init__(self) -> None:
        self.ray: RaySamples | None = None
        self._handler: Any = None

    def show(self, ray: RaySamples | None) -> None:
        space: Any = bpy.types.SpaceView3D
        self.ray = ray
        if ray and not self._handler:
            self._handler = space.draw_handler_add(self._draw, (), "WINDOW", "POST_PIXEL")
        elif self._handler and not ray:
            self._handler = space.draw_handler_remove(self._handler, "WINDOW")
        redraw_viewports()

    def _draw(self) -> None:
        context: Any = bpy.context
        if self.ray is None or not context.space_data.overlay.show_overlays:
            return
        scale = context.preferences.system.ui_scale
        gpu.state.blend_set("ALPHA")
        try:
            _draw_samples(self.ray, context, scale)
            _draw_plot(self.ray, scale)
        finally:
            gpu.state.blend_set("NONE")


def _draw_samples(ray: RaySamples, context: Any, scale: float) -> None:
    """Over everything, as most of them lie inside the NeRF. The more weight, the larger."""
    world = np.vstack([ray.origin, ray.points])
    clip = np.pad(world, ((0, 0), (0, 1)), constant_values=1) @ np.array(context.region_data.perspective_matrix).T
    nearest = 1e-3 * np.abs(clip[:, 3]).max()
    if clip[0, 3] < nearest < clip[-1, 3]:  # the origin is behind this view's eye
        clip[0] += (clip[-1] - clip[0]) * (2 * nearest - clip[0, 3]) / (clip[-1, 3] - clip[0, 3])
    ahead = clip[:, 3] > nearest
    pixels = (clip[ahead, :2] / clip[ahead, 3:] + 1) / 2 * (context.region.width, context.region.height)
    radii = scale * np.append(0, 1.5 + 4 * np.sqrt(ray.weights))[ahead]
    _line(pixels, (1, 1, 1, 0.6), scale)
    _squares(pixels, radii + (radii > 0) * scale, (0, 0, 0, 0.8))
    _squares(pixels, radii, _COLOURS["Weight"])


def _draw_plot(ray: RaySamples, scale: float) -> None:
    corner, size = scale * np.array(_PLOT_CORNER), scale * np.array(_PLOT_SIZE)
    _fill(corner + size / 2 + _SQUARE * (size / 2 + scale * np.array(_MARGIN)), (0.06, 0.06, 0.06, 0.88))
    _line(corner + size * np.array([(0, 1), (0, 0), (1, 0)]), (0.5, 0.5, 0.5, 1), scale)
    for name, curve in curves(ray).items():
        _line(corner + size * curve, _COLOURS[name], 1.5 * scale)
        _squares(corner + size * curve, np.full(len(curve), 1.5 * scale), _COLOURS[name])
    blf.size(0, 11 * scale)
    titles = (f"Density, to {ray.density.max():.4g}", "Transmittance", "Weight")
    for title, colour, across in zip(titles, _COLOURS.values(), (0, 0.58, 1), strict=True):
        _text(title, colour, corner + size * (across, 1) + (0, 12 * scale), across)
    summary = f"{len(ray.weights)} samples, opacity {ray.weights.sum():.2f}"
    for text, across in ((f"{ray.distances[0]:.4g}", 0), (summary, 0.5), (f"{ray.distances[-1]:.4g}", 1)):
        _text(text, (0.7, 0.7, 0.7, 1), corner + size * (across, 0) - (0, 20 * scale), across)


def _text(text: str, colour: tuple[float, ...], place: np.ndarray, anchor: float) -> None:
    blf.color(0, *colour)
    blf.position(0, place[0] - anchor * blf.dimensions(0, text)[0], place[1], 0)
    blf.draw(0, text)


def _squares(centres: np.ndarray, radii: np.ndarray, colour: tuple[float, ...]) -> None:
    _fill((centres[:, None] + radii[:, None, None] * _SQUARE).reshape(-1, 2), colour)


def _line(points: np.ndarray, colour: tuple[float, ...], width: float) -> None:
    """Of triangles, as not every one of Blender's GPU back ends has wide lines."""
    starts, runs = points[:-1, None], np.diff(points, axis=0)[:, None]
    sideways = runs[..., ::-1] * (-1, 1) / np.maximum(np.linalg.norm(runs, axis=-1, keepdims=True), 1e-9)
    _fill((starts + runs * (_SQUARE[:, :1] + 1) / 2 + sideways * _SQUARE[:, 1:] * width / 2).reshape(-1, 2), colour)


def _fill(corners: np.ndarray, colour: tuple[float, ...]) -> None:
    if len(corners):
        shader: Any = gpu.shader.from_builtin("UNIFORM_COLOR")
        shader.uniform_float("color", colour)
        batch_for_shader(shader, "TRIS", {"pos": corners.tolist()}).draw(shader)
