"""`nerfkiln batch`."""

import signal
from pathlib import Path
from typing import Annotated

import typer


def batch(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="A folder of assets, or one asset.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="DIR", help="Where each asset's dataset goes.")],
    recipe: Annotated[Path | None, typer.Option(metavar="FILE", help="Settings, in TOML.")] = None,
    slurm: Annotated[bool, typer.Option("--slurm", help="Send the jobs to Slurm as a job array.")] = False,
    jobs: Annotated[int | None, typer.Option(min=1, help="Jobs at once here. By default, one for each GPU.")] = None,
    shards: Annotated[int, typer.Option(min=1, max=1000, help="Split each capture into this many jobs.")] = 1,
    blender: Annotated[Path | None, typer.Option(metavar="FILE", help="Blender, or a Python that has bpy.")] = None,
) -> None:
    """Import, centre, light and capture every asset in a folder. A rerun does only what is missing."""
    from nerfkiln.batch.children import BatchStoppedError
    from nerfkiln.batch.driver import BatchOptions, run_batch
    from nerfkiln.batch.recipe import BatchRecipe, read_recipe

    settings = read_recipe(recipe) if recipe else BatchRecipe()
    options = BatchOptions(blender, slurm, jobs, shards)
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        counts = run_batch(folder, output, settings, options, lambda news: typer.echo(news, err=True))
    except (KeyboardInterrupt, BatchStoppedError):
        typer.echo("Stopped. Run the same command again to go on.", err=True)
        raise typer.Exit(128 + signal.SIGINT) from None
    finally:
        signal.signal(signal.SIGTERM, before)
    tally = ", ".join(
        f"{counts[status]} {status}" for status in ("ok", "flagged", "failed", "pending") if counts[status]
    )
    typer.echo(f"{tally}. See {output / 'manifest.json'} and {output / 'contact_sheet.png'}.")
    if counts["pending"] or counts["failed"] == counts.total():
        raise typer.Exit(1)
