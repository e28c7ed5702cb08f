"""`nerfkiln convert`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer


class Layout(StrEnum):
    NERF = "nerf"
    INSTANT_NGP = "instant-ngp"
    NERFSTUDIO = "nerfstudio"
    COLMAP = "colmap"


class FlatBackground(StrEnum):
    WHITE = "white"
    BLACK = "black"


def convert(
    dataset_path: Annotated[Path, typer.Argument(metavar="DATASET", help="A dataset's folder or its JSON file.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="A new or empty folder.")],
    layout: Annotated[Layout, typer.Option("--to", case_sensitive=False, help="The tool to write it for.")],
    background: Annotated[
        FlatBackground | None, typer.Option(case_sensitive=False, help="Flatten transparent images onto this.")
    ] = None,
) -> None:
    """Write a dataset in another tool's layout, and print the command that trains on it there."""
    from nerfkiln import images
    from nerfkiln.core.atomic import filling
    from nerfkiln.datasets.readers import read_dataset
    from nerfkiln.datasets.writers import training_command, write_export

    dataset = read_dataset(dataset_path)
    colour = {None: None, FlatBackground.WHITE: (1.0, 1.0, 1.0), FlatBackground.BLACK: (0.0, 0.0, 0.0)}[background]
    with filling(output) as scratch:
        export = write_export(dataset, layout.value, scratch, images, colour)
    for warning in dataset.warnings + export.warnings:
        typer.echo(f"Warning: {warning}", err=True)
    typer.echo(training_command(layout.value, output.absolute(), colour))
