"""The command `splats`."""

import math
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from nerfkiln.cli.common import Device, Threads, progress_bar, say
from nerfkiln.cli.exports import Crop, DatasetFrame, Time, crop_box, in_model, open_model, standing
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import transform_points
from nerfkiln.core.outputs import check_output
from nerfkiln.core.placement import local_origin, shift
from nerfkiln.protocol.exports import MOST_DISTILLING_SECONDS
from nerfkiln.splats.cloud import Blending
from nerfkiln.splats.formats import MOST_SPLATS, WEB_UP, Up, is_splat_file, suited_blending

Count = Annotated[int | None, typer.Option(min=1, max=MOST_SPLATS, help="The most splats to write.")]
SplatBlending = Annotated[
    Blending, typer.Option(help="What to train for: display for the web and game engines, linear for Blender.")
]
SplatUp = Annotated[Up, typer.Option(case_sensitive=False, help="The axis that is up in a .ply, .spz or .sog.")]


def splats(
    model_path: Annotated[
        Path, typer.Argument(metavar="MODEL", help="A trained model, or a .ply or .spz of splats.", show_default=False)
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", help="A .ply, .spz, .sog, .glb, .html or USD file.", show_default=False)
    ],
    count: Count = None,
    seconds: Annotated[
        float | None,
        typer.Option(min=0, max=MOST_DISTILLING_SECONDS, help="How long to distil. 0 takes splats as they are."),
    ] = None,
    blending: SplatBlending = "display",
    up: SplatUp = WEB_UP,
    input_up: Annotated[
        Up | None,
        typer.Option(case_sensitive=False, help="The same of MODEL, if it is such a file. By default its own, or -y."),
    ] = None,
    title: Annotated[str, typer.Option(help="Of a web page. By default the file's name.", show_default=False)] = "",
    crop: Crop = None,
    dataset_frame: DatasetFrame = False,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Write a model as Gaussian splats, or as a web page that shows them. A NeRF is distilled first."""
    from nerfkiln.export.splats import FileOptions, SplatOptions, from_cloud, from_model, record_origin, write_file
    from nerfkiln.splats.files import check_splats_path, read_splats
    from nerfkiln.splats.transforms import trimmed

    if seconds is not None and math.isnan(seconds):
        raise KilnError("--seconds is not a number. Give one such as 60.")
    box = crop_box(crop)
    options = SplatOptions(suited_blending(output, blending), count, seconds)
    check_splats_path(output)
    check_output(output, [model_path])
    if is_splat_file(model_path):
        turn = np.eye(4)
        made = from_cloud(trimmed(read_splats(model_path, input_up), [box] if box else []), options)
    else:
        model = open_model(model_path, device, threads, time)
        turn = standing(model, dataset_frame)
        model = model.edited(list(filter(None, [in_model(box, turn)])))
        with progress_bar("Making the splats") as report:
            made = from_model(model, options, model.encoding, report)
    origin = local_origin(transform_points(turn, made.cloud.positions))
    write_file(output, made, FileOptions(up, title, shift(-origin) @ turn))
    if record := record_origin(output, origin):
        say(f"Splats hold single precision, so these lie about the origin {origin.tolist()}, as {record} records.")
    print(f"Wrote {output}: {len(made.cloud):,} splats, {output.stat().st_size / 1e6:.1f} MB.")
