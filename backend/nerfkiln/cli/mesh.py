"""`nerfkiln mesh` and `nerfkiln points`"""

from pathlib import Path
from typing import Annotated

import typer

from nerfkiln.cli.common import Device, Threads, progress_bar
from nerfkiln.cli.exporting import Crop, ModelPath, Time, crop_box, open_model
from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError
from nerfkiln.protocol.exports import LARGEST_TEXTURE, MOST_POINTS, RESOLUTIONS

_SMALLEST_TEXTURE = 64

Resolution = Annotated[
    int, typer.Option(min=RESOLUTIONS[0], max=RESOLUTIONS[1], help="Voxels along the model's longest side.")
]


def mesh(
    model_path: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .glb, .ply or .obj file.", show_default=False)],
    resolution: Resolution = 256,
    faces: Annotated[int, typer.Option(min=0, help="Simplify to this many triangles. 0 keeps them all.")] = 100_000,
    texture: Annotated[
        int,
        typer.Option(
            min=0, max=LARGEST_TEXTURE, metavar="PIXELS", help="Bake a texture of this size. 0 colours the vertices."
        ),
    ] = 0,
    crop: Crop = None,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Make a coloured mesh of a model's surface, at its true place and size."""
    from nerfkiln.export.mesh_files import check_mesh_path, write_mesh
    from nerfkiln.meshing.mesh import MeshOptions, make_mesh

    if 0 < texture < _SMALLEST_TEXTURE:
        raise KilnError(f"--texture is the texture's side in pixels. Give {_SMALLEST_TEXTURE} or more, such as 2048.")
    options = MeshOptions(resolution, faces, texture, crop_box(crop))
    check_mesh_path(output, texture > 0)
    model = open_model(model_path, device, threads, time)
    with progress_bar("Making the mesh") as report:
        made = make_mesh(model, options, report)
        write_mesh(output, made, model.encoding)
    print(f"Wrote {output}: {len(made.faces):,} triangles.")


def points(
    model_path: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .ply file.", show_default=False)],
    count: Annotated[int, typer.Option(min=1, max=MOST_POINTS, help="How many points.")] = 200_000,
    resolution: Resolution = 256,
    crop: Crop = None,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Make a coloured point cloud, with normals, of a model's surface."""
    from nerfkiln.export.mesh_files import write_mesh
    from nerfkiln.meshing.mesh import MeshOptions, make_points

    if output.suffix.lower() != ".ply":
        raise KilnError(f"Points are written as PLY. End the name {output.name} in .ply.")
    options = MeshOptions(resolution, crop=crop_box(crop))
    check_writable(output)
    model = open_model(model_path, device, threads, time)
    with progress_bar("Making the points") as report:
        write_mesh(output, make_points(model, count, options, report), model.encoding)
    print(f"Wrote {output}: {count:,} points.")
