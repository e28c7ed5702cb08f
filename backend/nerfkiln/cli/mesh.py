"""`nerfkiln mesh`, `nerfkiln points` and, for the add-on, `nerfkiln volume`"""

import json
from pathlib import Path
from typing import Annotated

import typer

from nerfkiln.cli.common import Device, Threads, progress_bar
from nerfkiln.cli.exporting import Crop, CropRegion, ModelPath, Regions, Time, crop_box, open_model
from nerfkiln.core.atomic import check_writable
from nerfkiln.core.errors import KilnError
from nerfkiln.protocol import handover

_SMALLEST_TEXTURE = 64

Resolution = Annotated[int, typer.Option(min=16, max=1024, help="Voxels along the model's longest side.")]


def mesh(
    model_path: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .glb, .ply or .obj file.", show_default=False)],
    resolution: Resolution = 256,
    faces: Annotated[int, typer.Option(min=0, help="Simplify to this many triangles. 0 keeps them all.")] = 100_000,
    texture: Annotated[
        int,
        typer.Option(min=0, max=8192, metavar="PIXELS", help="Bake a texture of this size. 0 colours the vertices."),
    ] = 0,
    crop: Crop = None,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
    regions: Regions = None,
    crop_region: CropRegion = None,
    source: Annotated[Path | None, typer.Option(hidden=True)] = None,
) -> None:
    """Make a coloured mesh of a model's surface, at its true place and size."""
    from nerfkiln.export.mesh_files import check_mesh_path, write_mesh
    from nerfkiln.meshing.distance import mean_distance
    from nerfkiln.meshing.mesh import MeshOptions, make_mesh

    if 0 < texture < _SMALLEST_TEXTURE:
        raise KilnError(f"--texture is the texture's side in pixels. Give {_SMALLEST_TEXTURE} or more, such as 2048.")
    options = MeshOptions(resolution, faces, texture, crop_box(crop, crop_region), output.suffix == handover.SUFFIX)
    check_mesh_path(output, texture > 0)
    model = open_model(model_path, device, threads, regions, time)
    with progress_bar("Making the mesh") as report:
        made = make_mesh(model, options, report)
        write_mesh(output, made, model.encoding)
    if source is None:
        print(f"Wrote {output}: {len(made.faces):,} triangles.")
        return
    with handover.opened(source) as truth:
        distance = mean_distance((made.vertices, made.faces), (truth["vertices"], truth["faces"]))
    print(json.dumps({"distance": distance}))


def points(
    model_path: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .ply file.", show_default=False)],
    count: Annotated[int, typer.Option(min=1, max=20_000_000, help="How many points.")] = 200_000,
    resolution: Resolution = 256,
    crop: Crop = None,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
    regions: Regions = None,
    crop_region: CropRegion = None,
) -> None:
    """Make a coloured point cloud, with normals, of a model's surface."""
    from nerfkiln.export.mesh_files import write_mesh
    from nerfkiln.meshing.mesh import MeshOptions, make_points

    if output.suffix.lower() not in (".ply", handover.SUFFIX):
        raise KilnError(f"Points are written as PLY. End the name {output.name} in .ply.")
    options = MeshOptions(resolution, crop=crop_box(crop, crop_region))
    check_writable(output)
    model = open_model(model_path, device, threads, regions, time)
    with progress_bar("Making the points") as report:
        write_mesh(output, make_points(model, count, options, report), model.encoding)
    print(f"Wrote {output}: {count:,} points.")


def volume(
    model_path: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o")],
    resolution: Resolution = 256,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
    regions: Regions = None,
    crop_region: CropRegion = None,
) -> None:
    """Sample density and colour for the add-on, which writes them as OpenVDB."""
    from nerfkiln.export.volume import write_volume

    model = open_model(model_path, device, threads, regions, time)
    with progress_bar("Sampling the volume") as report:
        write_volume(model, resolution, crop_box(None, crop_region), output, report)
