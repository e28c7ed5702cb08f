"""An animation's carried surfaces as one glTF file: a mesh with a morph target for each frame, and a clip of them."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from nerfkiln.core.colour import Encoding
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import transform_points
from nerfkiln.core.progress import Report, part
from nerfkiln.export.mesh_files import Morphs, transformed, write_glb
from nerfkiln.export.sequences import Frame
from nerfkiln.meshing.carried import CarriedMesher
from nerfkiln.meshing.mesh import MeshOptions
from nerfkiln.model import Model

# docs/limits.md lists these. Every frame holds every vertex, and a weight for every other frame.
MOST_FRAMES = 2000
MOST_POSED_VERTICES = 40_000_000


def write_animated_glb(
    path: Path, model: Model, frames: Sequence[Frame], fps: float, options: MeshOptions, look: Encoding, report: Report
) -> None:
    surface = model.carried_surface()
    if surface is None or not surface.is_whole:
        raise KilnError(
            "One GLB can play only surfaces whose true motion was captured, and this model has others, such as fur or "
            "smoke, or none. Export a sequence of meshes instead."
        )
    if len(frames) > MOST_FRAMES:
        raise KilnError(f"A GLB can play {MOST_FRAMES:,} frames, and {len(frames):,} were asked for. Export fewer.")
    mesher = CarriedMesher(model, options, any(frame.regions for frame in frames))
    vertex_count = mesher.vertex_count(frames)
    if len(frames) * vertex_count > MOST_POSED_VERTICES:
        raise KilnError(
            f"{len(frames):,} frames of {vertex_count:,} vertices are more than the {MOST_POSED_VERTICES:,} "
            "that a GLB can play. Export fewer frames, or fewer faces."
        )
    report(0.3)
    moving = mesher.moving_mesh(frames, part(report, 0.3, 0.9))
    mesh = transformed(moving.mesh, frames[0].matrix)
    placed = (
        transform_points(each.matrix, moving.origin + pose) for each, pose in zip(frames, moving.poses, strict=True)
    )
    steps = np.array([(vertices - mesh.vertices).astype(np.float32) for vertices in placed])
    write_glb(path, mesh, look, Morphs(steps[1:], fps) if len(frames) > 1 else None)
