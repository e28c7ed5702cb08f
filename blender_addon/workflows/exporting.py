"""Export: the NeRF as a mesh file, splats or a video, where the artist says."""

import contextlib
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import replacing
from nerfkiln.core.outputs import check_output
from nerfkiln.protocol import exchange
from nerfkiln.protocol.exports import (
    ExportMeshFile,
    ExportSplatFile,
    RenderViews,
    cropped,
    free_material_name,
    material_files,
)
from nerfkiln.splats.cloud import Blending
from nerfkiln.splats.formats import Up, check_suffix, suited_blending

from ..capture.render.view_transform import measure_encoding
from ..link.steps import Status, Steps
from ..scene import nerfs
from . import datasets, shapes, views, workspace
from .backend import export
from .session import SceneRef

_BYTES_PER_STEP = 4 << 20  # copied between two turns of Blender's interface


def export_steps(scene: SceneRef, path: Path, turntable: bool, background: float) -> Steps[str]:
    """The suffix of `path` chooses the format. The other two are for a video: `background` is the grey behind it."""
    suffix = path.suffix.lower()
    if suffix not in (".glb", ".obj", ".ply", ".mp4"):
        raise KilnError(f"Cannot tell a format from the name {path.name}. End it in .glb, .obj, .ply or .mp4.")
    yield from check_target(path)
    with workspace.scratch_folder() as scratch:
        if suffix == ".mp4":
            frames = yield from _film(scene, scratch, turntable, background)
            yield from deliver(scratch / "made" / exchange.VIDEO, path, [])
            return f"Exported {frames} frames to {path}."
        request = _mesh_request(scene.get(), path, scratch)
        yield from export(request, "Making the mesh")
        beside = list(material_files(request.material)) if suffix == ".obj" and request.texture_size else []
        yield from deliver(scratch / "made" / path.name, path, beside)
    return f"Exported {path}, with {' and '.join(beside)}." if beside else f"Exported {path}."


def export_splats_steps(scene: SceneRef, path: Path, blending: Blending, up: Up, title: str) -> Steps[str]:
    """The suffix of `path` chooses the format."""
    check_suffix(path)
    yield from check_target(path)
    now = scene.get()
    nerf = shapes.current_nerf(now)
    crop = shapes.crop_region(now, nerf.true_matrix)
    metres = now.unit_settings.scale_length
    with workspace.scratch_folder() as scratch:
        request = ExportSplatFile(
            str(scratch / "made"),
            replace(nerf, regions=cropped(nerf.regions, crop)).edited(now.frame_current_final),
            now.nerfkiln.splat_count,
            now.nerfkiln.splat_seconds,
            name=f"splats{path.suffix}",
            matrix=np.diag([metres, metres, metres, 1]) @ nerf.true_matrix,
            blending=suited_blending(path, blending),
            up=up,
            title=title or path.stem,
            attachment=exchange.write_attachment(scratch / "input.npz", look=measure_encoding(now)),
        )
        made = yield from export(request, "Making the splats")
        yield from deliver(scratch / "made" / request.name, path, [])
    return f"Exported {made.count:,} splats to {path}, {path.stat().st_size / 1e6:.1f} MB."


def check_target(path: Path) -> Steps[None]:
    """A PLY may be some NeRF's model, or a part of its dataset."""
    described = [nerfs.describe(obj) for obj in nerfs.in_file()]
    inputs = [nerf.model for nerf in described]
    for dataset in {nerf.dataset for nerf in described if nerf.dataset}:
        if path.exists() and path.is_relative_to(dataset if dataset.is_dir() else dataset.parent):
            with contextlib.suppress(KilnError):
                inputs += (yield from datasets.read_steps(dataset)).files
    check_output(path, inputs)


def _mesh_request(scene: Any, path: Path, scratch: Path) -> ExportMeshFile:
    nerf = shapes.current_nerf(scene)
    settings = scene.nerfkiln
    suffix = path.suffix.lower()
    unit = scene.unit_settings.scale_length if suffix == ".glb" else 1  # glTF is in metres; the others have no unit
    return ExportMeshFile(
        str(scratch / "made"),
        nerf.edited(scene.frame_current_final),
        settings.mesh_resolution,
        shapes.crop_region(scene, nerf.true_matrix),
        settings.mesh_faces,
        texture_size=settings.texture_size if settings.mesh_colour == "TEXTURE" and suffix != ".ply" else 0,
        matrix=np.diag([unit, unit, unit, 1]) @ nerf.true_matrix,
        name=path.name,
        material=free_material_name(path),
        attachment=exchange.write_attachment(scratch / "input.npz", look=measure_encoding(scene)),
    )


def _film(scene: SceneRef, scratch: Path, turntable: bool, background: float) -> Steps[int]:
    """Over the scene's frame range, at its render size and rate. Returns how many frames that is."""
    now = scene.get()
    nerf = shapes.current_nerf(now)
    crop = shapes.crop_region(now, nerf.true_matrix)
    frames = now.frame_end - now.frame_start + 1
    look = measure_encoding(now)
    request = RenderViews(
        str(scratch / "made"),
        replace(nerf, regions=cropped(nerf.regions, crop)).edited(now.frame_current_final),
        file_format="mp4",
        passes=["colour"],
        fps=now.render.fps / now.render.fps_base,
        size=views.render_size(now),
        turntable=frames if turntable else 0,
        matrix=nerf.true_matrix,
        background=background,
    )
    shots = [] if turntable else (yield from views.animation(scene))[0]
    shots = [replace(shot, regions=cropped(shot.regions, crop)) for shot in shots]
    request.attachment = exchange.write_attachment(scratch / "input.npz", shots, look)
    yield from export(request, "Rendering the video")
    return frames


def deliver(made: Path, path: Path, beside: list[str]) -> Steps[None]:
    """Copy `made` to `path`, with the files named `beside` it. Until all are whole, nothing there changes."""
    with contextlib.ExitStack() as renames:
        for source, target in [(made, path), *((made.with_name(name), path.with_name(name)) for name in beside)]:
            with source.open("rb") as old, renames.enter_context(replacing(target)).open("wb") as new:
                while chunk := old.read(_BYTES_PER_STEP):
                    new.write(chunk)
                    yield Status(f"Writing {target.name}")
        if taken := [name for name in beside if path.with_name(name).exists()]:
            raise KilnError(f"{taken[0]} appeared in {path.parent} meanwhile, and would be overwritten. Export again.")
