"""The commands that make files from a model: `render`, `planes`, `mesh` and `points`."""

import contextlib
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
import typer

from nerfkiln.cli.common import Device, Overwrite, Threads, progress_bar, say
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region
from nerfkiln.core.outputs import check_output, output_folder
from nerfkiln.core.placement import upright
from nerfkiln.datasets.readers import read_cameras, read_dataset
from nerfkiln.protocol.exports import LARGEST_TEXTURE, MOST_PLANES, MOST_POINTS, MOST_TURNTABLE_FRAMES, RESOLUTIONS
from nerfkiln.protocol.instances import LARGEST_NUMBER, LARGEST_SIDE

if TYPE_CHECKING:
    from nerfkiln.model import Model

Corners = tuple[float, float, float, float, float, float]
ModelPath = Annotated[Path, typer.Argument(metavar="MODEL", help="A trained model.", show_default=False)]
Crop = Annotated[
    Corners | None,
    typer.Option(metavar="X0 Y0 Z0 X1 Y1 Z1", help="Keep only what is in this box, in the result's coordinates."),
]
DatasetFrame = Annotated[
    bool, typer.Option("--dataset-frame", help="Keep the dataset's own axes, though its up is not Z.")
]
Size = Annotated[str | None, typer.Option(metavar="WxH", help="The picture's size in pixels, such as 1920x1080.")]
Time = Annotated[float, typer.Option(min=0, max=1, help="The moment of a moving scene, from 0 to 1.")]

_PANORAMA_SIZE = (2048, 1024)
_OTHER_FILES = (".png", ".jpg", ".exr", ".mov", ".mkv", ".avi", ".webm", ".gif")
_OTHER_SPELLINGS = {"color": "colour", "rgb": "colour", "normal": "normals"}

CameraFile = Annotated[
    Path | None,
    typer.Option("--cameras", metavar="FILE", help="A transforms file, or a nerfstudio or instant-ngp camera path."),
]

_SMALLEST_TEXTURE = 64

Resolution = Annotated[
    int, typer.Option(min=RESOLUTIONS[0], max=RESOLUTIONS[1], help="Voxels along the model's longest side.")
]
Faces = Annotated[int, typer.Option(min=0, help="Simplify to this many triangles. 0 keeps them all.")]


def open_model(path: Path, device: str, threads: int | None, time: float) -> "Model":
    from nerfkiln import load_model
    from nerfkiln.devices import choose_runtime

    return load_model(path, choose_runtime(device, threads=threads)).at(time)


def standing(model: "Model", dataset_frame: bool) -> np.ndarray:
    """(4, 4) from the model's world to that of its results."""
    return np.eye(4) if dataset_frame or model.header.up is None else upright(model.header.up)


def in_model(box: Region | None, turn: np.ndarray) -> Region | None:
    """A box of the results' world, to which `turn` leads."""
    return box and replace(box, matrix=turn.T @ box.matrix)


def crop_box(corners: Corners | None) -> Region | None:
    if corners is None:
        return None
    box = np.reshape(corners, (2, 3))
    if not (np.abs(box) < LARGEST_NUMBER).all():
        raise KilnError(f"The crop box's corners must be numbers within ±{LARGEST_NUMBER:g}. Give nearer ones.")
    matrix = np.diag([*np.abs(box[1] - box[0]) / 2, 1])
    matrix[:3, 3] = box.mean(0)
    if not np.diag(matrix).all():
        raise KilnError("The crop box has no volume. Give two opposite corners: --crop X0 Y0 Z0 X1 Y1 Z1.")
    return Region("box", True, matrix)


def check_texture(side: int) -> None:
    if 0 < side < _SMALLEST_TEXTURE:
        raise KilnError(f"--texture is the texture's side in pixels. Give {_SMALLEST_TEXTURE} or more, such as 2048.")


def parse_size(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"\s*(\d{1,6})\s*[xX\u00d7,]\s*(\d{1,6})\s*", text)
    if not match or not all(0 < int(side) <= LARGEST_SIDE for side in match.groups()):
        raise KilnError(f"{text!r} is not a size. Write it as 1920x1080, with sides of 1 to {LARGEST_SIDE}.")
    return int(match[1]), int(match[2])


Format = Annotated[
    Literal["png", "exr"],
    typer.Option("--format", case_sensitive=False, help="PNG is as the training images were; EXR is linear light."),
]


def render(
    model_path: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A folder, or an .mp4 file.", show_default=False)],
    camera_file: CameraFile = None,
    turntable: Annotated[
        int | None,
        typer.Option(
            min=1, max=MOST_TURNTABLE_FRAMES, metavar="FRAMES", help="Circle the model, in place of --cameras."
        ),
    ] = None,
    size: Size = None,
    passes: Annotated[str, typer.Option(help="Any of colour,alpha,depth,normals.")] = "colour",
    image_format: Format = "png",
    panorama: Annotated[bool, typer.Option("--panorama", help="See all around from each camera's place.")] = False,
    stereo: Annotated[
        float | None, typer.Option(metavar="DISTANCE", help="Render two eyes, this many scene units apart.")
    ] = None,
    fps: Annotated[
        float | None, typer.Option(min=0.01, max=1000, help="Frames a second. By default the camera path's, or 24.")
    ] = None,
    background: Annotated[
        Literal["white", "black"], typer.Option(help="What a video shows behind the model.")
    ] = "white",
    dataset_frame: DatasetFrame = False,
    overwrite: Overwrite = False,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Render a model's views as images or a video."""
    from nerfkiln.export import views
    from nerfkiln.export.cameras import DEFAULT_FPS, at_size, panorama_camera, read_camera_path, turntable_views
    from nerfkiln.meshing.extent import find_extent

    if (camera_file is None) == (turntable is None):
        raise KilnError("Say what to render, with either --cameras FILE or --turntable FRAMES.")
    if stereo is not None and not 0 < stereo < LARGEST_NUMBER:
        raise KilnError("--stereo is the distance between the eyes. Give one above zero, such as 0.065.")
    if fps is not None and math.isnan(fps):
        raise KilnError("--fps is not a number. Give one such as 24.")
    wanted = _parse_passes(passes, views.PASSES)
    is_video = output.suffix.lower() == ".mp4"
    if is_video and (wanted != ["colour"] or image_format != "png"):
        raise KilnError("A video holds 8-bit colour alone. Render to a folder for other passes or for EXR.")
    if output.suffix.lower() in _OTHER_FILES and not output.is_dir():
        raise KilnError(f"Cannot write {output.name}. Give the name of a folder for images, or of an .mp4 for a video.")
    pixels = parse_size(size) if size else None

    model = open_model(model_path, device, threads, time)
    find_extent(model, what="subject")
    # A file's cameras are in the dataset's frame. Only a panorama's level horizon needs another.
    turn = standing(model, dataset_frame or not (turntable or panorama))
    if camera_file:
        camera_path = read_camera_path(camera_file, model.image_size, fps)
        cameras = [replace(camera, pose=turn @ camera.pose) for camera in camera_path.cameras]
        fps = camera_path.fps
    else:
        cameras = [view.camera for view in turntable_views(model, turntable or 1, *(pixels or model.image_size), turn)]
    if panorama:
        cameras = [panorama_camera(camera, *(pixels or _PANORAMA_SIZE)) for camera in cameras]
    elif pixels:
        cameras = [at_size(camera, *pixels) for camera in cameras]

    shots = [replace(model.view(camera), matrix=turn) for camera in cameras]
    inputs = _inputs(model_path, camera_file)
    if is_video:
        check_output(output, inputs)
        grey = float(background == "white")
        with progress_bar("Rendering") as report:
            views.write_movie(model, shots, output, fps or DEFAULT_FPS, grey, stereo or 0, report=report)
    else:
        exr = image_format == "exr"
        files = views.view_files(len(shots), wanted, exr, bool(stereo))
        with output_folder(output, files, inputs, overwrite, say) as folder, progress_bar("Rendering") as report:

            def show(fraction: float) -> None:
                folder.deliver()
                report(fraction)

            views.write_views(model, shots, folder.scratch, wanted, exr, stereo or 0, show)
    print(f"Wrote {len(cameras)} {'frame' if is_video else 'view'}{'s' * (len(cameras) > 1)} to {output}.")


def planes(
    model_path: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A folder.", show_default=False)],
    camera_file: CameraFile = None,
    view: Annotated[int, typer.Option(min=0, help="Which of the file's cameras, counting from 0.")] = 0,
    count: Annotated[int, typer.Option(min=1, max=MOST_PLANES, help="How many planes to cut.")] = 32,
    size: Size = None,
    image_format: Format = "png",
    overwrite: Overwrite = False,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Cut one view into a multiplane image: RGBA planes that show parallax."""
    from nerfkiln.export.cameras import at_size
    from nerfkiln.export.planes import INDEX, plane_files, write_planes

    if camera_file is None:
        raise KilnError("No camera was given. Name a file of them with --cameras.")
    model = open_model(model_path, device, threads, time)
    cameras = read_cameras(camera_file, model.image_size)
    if view >= len(cameras):
        raise KilnError(f"{camera_file} has no camera {view}. Choose --view from 0 to {len(cameras) - 1}.")
    camera = at_size(cameras[view], *parse_size(size)) if size else cameras[view]
    exr = image_format == "exr"
    with (
        output_folder(output, plane_files(count, exr), _inputs(model_path, camera_file), overwrite, say) as folder,
        progress_bar("Cutting planes") as report,
    ):
        write_planes(model, model.view(camera), count, folder.scratch, exr, report)
    print(f"Wrote {output / INDEX} and its planes.")


def _inputs(model_path: Path, camera_file: Path | None) -> Iterator[Path]:
    """If the cameras are a dataset's, its pictures count too."""
    yield model_path
    if camera_file:
        yield camera_file
        with contextlib.suppress(KilnError):
            yield from read_dataset(camera_file).files


def _parse_passes(text: str, known: tuple[str, ...]) -> list[str]:
    names = [_OTHER_SPELLINGS.get(name, name) for name in text.lower().replace(",", " ").split()]
    if not names or set(names) - set(known):
        raise KilnError(f"{text!r} is not a list of passes. Choose from {','.join(known)}.")
    return list(dict.fromkeys(names))


def mesh(
    model_path: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .glb, .ply or .obj file.", show_default=False)],
    resolution: Resolution = 256,
    faces: Faces = 100_000,
    texture: Annotated[
        int,
        typer.Option(
            min=0, max=LARGEST_TEXTURE, metavar="PIXELS", help="Bake a texture of this size. 0 colours the vertices."
        ),
    ] = 0,
    crop: Crop = None,
    dataset_frame: DatasetFrame = False,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Make a coloured mesh of a model's surface, at its true place and size."""
    from nerfkiln.export.mesh_files import check_mesh_path, transformed, write_mesh
    from nerfkiln.meshing.mesh import MeshOptions, make_mesh

    check_texture(texture)
    box = crop_box(crop)
    check_mesh_path(output, texture > 0, [model_path])
    model = open_model(model_path, device, threads, time)
    turn = standing(model, dataset_frame)
    options = MeshOptions(resolution, faces, texture, in_model(box, turn))
    with progress_bar("Making the mesh") as report:
        made = transformed(make_mesh(model, options, report), turn)
        write_mesh(output, made, model.encoding)
    print(f"Wrote {output}: {len(made.faces):,} triangles.")


def points(
    model_path: ModelPath,
    output: Annotated[Path, typer.Option("--output", "-o", help="A .ply file.", show_default=False)],
    count: Annotated[int, typer.Option(min=1, max=MOST_POINTS, help="How many points.")] = 200_000,
    resolution: Resolution = 256,
    crop: Crop = None,
    dataset_frame: DatasetFrame = False,
    time: Time = 0,
    device: Device = "auto",
    threads: Threads = None,
) -> None:
    """Make a coloured point cloud, with normals, of a model's surface."""
    from nerfkiln.export.mesh_files import transformed, write_mesh
    from nerfkiln.meshing.mesh import MeshOptions, make_points

    if output.suffix.lower() != ".ply":
        raise KilnError(f"Points are written as PLY. End the name {output.name} in .ply.")
    box = crop_box(crop)
    check_output(output, [model_path])
    model = open_model(model_path, device, threads, time)
    turn = standing(model, dataset_frame)
    options = MeshOptions(resolution, crop=in_model(box, turn))
    with progress_bar("Making the points") as report:
        write_mesh(output, transformed(make_points(model, count, options, report), turn), model.encoding)
    print(f"Wrote {output}: {count:,} points.")
