"""`nerfkiln serve`"""

from typing import Annotated

import typer


def serve(device: Annotated[str, typer.Option(help="auto, cpu, cuda or mps.")] = "auto") -> None:
    """Serve the Blender add-on over standard input and output. The add-on starts this itself."""
    from nerfkiln.server import serve_standard_streams

    serve_standard_streams(device)
