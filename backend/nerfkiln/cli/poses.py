"""`nerfkiln poses`."""

from pathlib import Path
from typing import Annotated

import typer

from nerfkiln.cli.common import Threads, progress_bar


def poses(
    source: Annotated[Path, typer.Argument(metavar="PHOTOS", help="A folder of photos, or a video.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="A new folder for the dataset.")],
    frames: Annotated[int, typer.Option(min=3, max=5000, help="How many frames to take from a video.")] = 80,
    threads: Threads = None,
) -> None:
    """Find where photos, or the frames of a video, were taken from, and write an upright dataset."""
    from nerfkiln.poses.pipeline import find_poses

    with progress_bar("Finding poses") as report:
        summary = find_poses(source, output, frames, threads, report)
    typer.echo(f"Placed {summary.placed} of {summary.photos} images, with a mean error of {summary.error:.2f} pixels.")
    for warning in summary.warnings:
        typer.echo(warning)
