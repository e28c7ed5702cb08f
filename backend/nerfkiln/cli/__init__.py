"""The command line. Each command imports torch only when it needs it."""

import sys
from typing import Annotated

import typer

from nerfkiln._version import __version__
from nerfkiln.cli import batch, compare, convert, doctor, fit_image, inspect, mesh, poses, render, serve, train
from nerfkiln.cli.eval import evaluate
from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.workers import send_event

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(inspect.inspect)
app.command()(train.train)
app.command("eval")(evaluate)
app.command()(render.render)
app.command()(render.planes)
app.command()(mesh.mesh)
app.command()(mesh.points)
app.command()(convert.convert)
app.command()(poses.poses)
app.command()(batch.batch)
app.command()(compare.compare)
app.command()(fit_image.fit_image)
app.command()(doctor.doctor)
app.command()(serve.serve)


def _print_version(asked: bool) -> None:
    if asked:
        print(__version__)
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Show the version.")] = False,
) -> None:
    """Train a NeRF from posed images, and make views and meshes from it."""


def main() -> None:
    try:
        app(prog_name="nerfkiln")
    except KilnError as error:
        print(f"Error: {error}", file=sys.stderr)
        send_event(error=str(error))
        sys.exit(2)
    except MemoryError:
        message = "Out of memory. Close other programs, or lower the size of the images or the result."
        print(f"Error: {message}", file=sys.stderr)
        send_event(error=message)
        sys.exit(2)
