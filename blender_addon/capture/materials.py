"""What a capture does for the shader, which learns materials from clean passes and reflects a light probe in them."""

from dataclasses import replace
from typing import Any

from .analysis import SceneAnalysis
from .options import CaptureOptions
from .rigs.plan import Shot
from .scene.stage import CYCLES

# Pixels. Each then shows nearly one point of the surface, and the views together resolve more than any one of them.
SHARP_FILTER_WIDTH = 0.5


def with_materials(scene: Any, analysis: SceneAnalysis) -> CaptureOptions:
    """The options with the passes that `materials` needs, or without `materials` if the shader could not use them."""
    options = analysis.choice.options
    is_opaque = set(analysis.subject.depth_spoilers()) <= {"mirror"} and analysis.optics is None
    has_passes = scene.render.engine == CYCLES and options.needs_depth and options.normals != "CAMERA"
    if options.materials and is_opaque and has_passes and options.background == "TRANSPARENT" and not options.animate:
        return replace(options, normals="WORLD", albedo=True)
    return replace(options, materials=False)


def is_for_shader_alone(shot: Shot, options: CaptureOptions) -> bool:
    """Whether a view need not be good to look at. The shader tells noise from detail better than a denoiser does."""
    return options.materials and shot.split == "train" and not options.exports and options.denoise != "ON"
