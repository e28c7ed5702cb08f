"""The command `sequence`."""

import math
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import typer

from nerfkiln.cli.common import Device, Overwrite, Threads, progress_bar, say
from nerfkiln.cli.exports import (
    Crop,
    DatasetFrame,
    Faces,
    ModelPath,
    Resolution,
    check_texture,
    crop_box,
    in_model,
    open_model,
    standing,
)
from nerfkiln.cli.splats import Count, SplatBlending, SplatUp
from nerfkiln.core.errors import KilnError
from nerfkiln.core.methods import method_info
from nerfkiln.core.outputs import check_output
from nerfkiln.protocol.animations import LAST_NUMBER, MESH_SUFFIXES, MOST_FRAMES, SPLAT_SUFFIXES
from nerfkiln.protocol.exports import LARGEST_TEXTURE, MOST_DISTILLING_SECONDS
from nerfkiln.splats.formats import WEB_UP, suited_blending

_GLB_TEXTURE = 2048  # Vertex colours need many vertices, and every frame would hold them all.


def sequence(
    model_path: ModelPath,
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A folder, or a .glb for one animated mesh.", show_default=False)
    ],
    of: Annotated[Literal["meshes", "splats"], typer.Option(help="What each frame's file holds.")] = "meshes",
    file_format: Annotated[
        Literal["ply", "obj", "glb", "spz", "sog", "usdz"],
        typer.Option("--format", case_sensitive=False, help="Of each frame's file."),
    ] = "ply",
    frames: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="FIRST LAST", help="The frames to write. By default all.", show_default=False),
    ] = None,
    plays: Annotated[
        tuple[int, int] | None,
        typer.Option(metavar="FIRST LAST", help="The frames at which it starts and ends. By default those captured."),
    ] = None,
    fps: Annotated[
        float | None, typer.Option(min=0.01, max=1000, help="Of an animated GLB. By default the capture's.")
    ] = None,
    resolution: Resolution = 256,
    faces: Faces = 100_000,
    texture: Annotated[
        int | None,
        typer.Option(
            min=0,
            max=LARGEST_TEXTURE,
            metavar="PIXELS",
            help=f"Bake a texture of this size. By default none, but {_GLB_TEXTURE} for an animated GLB.",
        ),
    ] = None,
    count: Count = None,
    seconds: Annotated[
        float | None,
        typer.Option(min=0.01, max=MOST_DISTILLING_SECONDS, help="How long to distil the first frame's splats."),
    ] = None,
    blending: SplatBlending = "display",
    up: SplatUp = WEB_UP,
    crop: Crop = None,
    dataset_frame: DatasetFrame = False,
    overwrite: Overwrite = False,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Write an animation as numbered meshes or splats, or as one animated GLB."""
    from nerfkiln.export.animated_glb import write_animated_glb
    from nerfkiln.export.mesh_files import check_mesh_format
    from nerfkiln.export.sequences import Destination, Frame, MeshWriter, SplatWriter, write_sequence
    from nerfkiln.export.splats import FileOptions, SplatOptions
    from nerfkiln.meshing.mesh import MeshOptions
    from nerfkiln.splats.files import check_splats_format

    if any(value is not None and math.isnan(value) for value in (fps, seconds)):
        raise KilnError("--fps or --seconds is not a number. Give one such as 24.")
    check_texture(texture or 0)
    box, suffix = crop_box(crop), f".{file_format}"
    is_one_file = output.suffix.lower() == ".glb" and not output.is_dir()
    _check_choices(output, of, suffix, is_one_file)
    if is_one_file:
        check_output(output, [model_path])
    elif of == "meshes":
        check_mesh_format(Path(f"0001{suffix}"), bool(texture))
    else:
        check_splats_format(Path(f"0001{suffix}"))

    model = open_model(model_path, device, threads, 0)
    if not method_info(model.method).needs_times:
        raise KilnError(f"{model_path} does not move. Write it with `nerfkiln mesh` or `nerfkiln splats`.")
    surface = model.carried_surface()
    numbers, times = _frames(frames, plays or (surface.frames if surface else frames), is_one_file)
    turn = standing(model, dataset_frame)
    regions = list(filter(None, [in_model(box, turn)]))
    listed = [Frame(time, regions, turn) for time in times]
    with progress_bar(f"Making the {of}") as report:
        if is_one_file:
            options = MeshOptions(faces=faces, texture_size=_GLB_TEXTURE if texture is None else texture)
            rate = fps or (surface.fps if surface else 1)
            write_animated_glb(output, model, listed, rate, options, model.encoding, report)
            written = len(listed)
        else:
            writer: MeshWriter | SplatWriter
            if of == "meshes":
                writer = MeshWriter(model, MeshOptions(resolution, faces, texture or 0), model.encoding, bool(regions))
            else:
                wanted = SplatOptions(suited_blending(Path(f"0001{suffix}"), blending), count, seconds)
                writer = SplatWriter(model, wanted, model.encoding, FileOptions(up))
            where = Destination(output, suffix, numbers.start, overwrite)
            written = write_sequence(listed, writer, where, [model_path], say, report)
    empty = f" {len(listed) - written} show nothing, and have no file." * (written < len(listed))
    print(f"Wrote frames {numbers[0]} to {numbers[-1]} to {output}.{empty}")


def _check_choices(output: Path, of: str, suffix: str, is_one_file: bool) -> None:
    known = MESH_SUFFIXES if of == "meshes" else SPLAT_SUFFIXES
    if is_one_file and of == "splats":
        raise KilnError("One GLB cannot play splats. Give a folder, and --format glb.")
    if not is_one_file and output.suffix.lower() in (*MESH_SUFFIXES, *SPLAT_SUFFIXES) and not output.is_dir():
        raise KilnError(f"Cannot write {output.name}. Give the name of a folder, or of a .glb for one animated mesh.")
    if suffix not in known:
        raise KilnError(
            f"There is no format {suffix[1:]} for {of}. Choose from {', '.join(each[1:] for each in known)}."
        )


def _frames(
    frames: tuple[int, int] | None, plays: tuple[int, int] | None, is_one_file: bool
) -> tuple[range, list[float]]:
    """Their numbers and their times. Before and after those at which it plays, the model stands still."""
    if plays is None:
        raise KilnError("This model does not say how many frames it has. Give them, as in --plays 1 48.")
    first, last = frames or sorted(plays)
    if max(map(abs, (*plays, first, last))) > LAST_NUMBER or not 0 <= last - first < MOST_FRAMES:
        raise KilnError(
            f"Cannot write frames {first} to {last}. Give 1 to {MOST_FRAMES:,} frames, the earlier first, and no "
            f"number beyond {LAST_NUMBER:,}."
        )
    if first < 0 and not is_one_file:
        raise KilnError(f"A file cannot be numbered {first}. Give --frames from 0 on, or shift them with --plays.")
    numbers = range(first, last + 1)
    return numbers, np.clip((np.array(numbers) - plays[0]) / (plays[1] - plays[0] or 1), 0, 1).tolist()
