"""The command line. Each command imports torch only when it needs it."""

import io
import sys
from typing import Annotated

import typer

from nerfkiln._version import __version__
from nerfkiln.cli import datasets, evaluation, exports, sequences, splats, training
from nerfkiln.core.errors import as_refusal
from nerfkiln.protocol.workers import send_event

app = typer.Typer(add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False, rich_markup_mode=None)
app.command()(datasets.inspect)
app.command()(training.train)
app.command("eval")(evaluation.evaluate)
app.command()(exports.render)
app.command()(exports.planes)
app.command()(exports.mesh)
app.command()(exports.points)
app.command()(splats.splats)
app.command()(sequences.sequence)
app.command()(datasets.convert)
app.command()(datasets.poses)
app.command()(datasets.batch)
app.command()(evaluation.compare)
app.command()(evaluation.fit_image)
app.command()(training.doctor)
app.command()(training.serve)
app.command(hidden=True)(training.train_parts)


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
    # A file's name may hold what the terminal's encoding lacks. Windows would give a pipe or a file its code page.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(encoding="utf-8" if sys.platform == "win32" else None, errors="backslashreplace")
    try:
        app(prog_name="nerfkiln")
    except Exception as error:
        refusal = as_refusal(error)
        if refusal is None:
            raise
        print(f"Error: {refusal}", file=sys.stderr)
        send_event(error=str(refusal))
        sys.exit(2)
