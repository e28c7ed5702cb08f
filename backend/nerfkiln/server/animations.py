"""A worker's exports of a whole animation: a moving mesh for Blender, an animated GLB, and numbered files."""

from pathlib import Path

from nerfkiln.core.progress import Report, part
from nerfkiln.export.animated_glb import write_animated_glb
from nerfkiln.export.mesh_files import write_exchange
from nerfkiln.export.sequences import Destination, Frame, MeshWriter, SplatWriter, write_sequence
from nerfkiln.export.splats import FileOptions, SplatOptions
from nerfkiln.meshing.carried import CarriedMesher, Moment
from nerfkiln.meshing.mesh import MeshOptions
from nerfkiln.model import Model
from nerfkiln.protocol import animations, exchange
from nerfkiln.protocol.exports import CROP_SLABS
from nerfkiln.protocol.instances import check_regions
from nerfkiln.protocol.messages import Done, Reply
from nerfkiln.protocol.wire import garbled
from nerfkiln.splats.files import check_splats_format

# Of a moving mesh, which is saved in the .blend at 12 bytes each. A longer animation gets fewer poses than frames.
_MOST_POSED_VERTICES = 6_000_000
_MOST_POSES = 1000


def export_animation(request: animations.AnimationExport, model: Model, report: Report) -> Reply:
    folder = Path(request.folder)
    if isinstance(request, animations.ExportMovingMesh):
        _write_moving_mesh(request, model, folder / exchange.ARRAYS, report)
        return Done()
    model = Model(model.header, model.representation, model.runtime)  # each frame has regions of its own
    frames = [
        Frame(shot.camera.time or 0, shot.regions, shot.matrix) for shot in exchange.attached_shots(request.attachment)
    ]
    for frame in frames:  # An attachment is no message, so nothing has checked it yet.
        check_regions(list(frame.regions), spare=CROP_SLABS)
    look = exchange.attached_look(request.attachment, model.encoding)
    writer: MeshWriter | SplatWriter
    match request:
        case animations.ExportAnimatedGlb():
            options = MeshOptions(faces=request.faces, texture_size=request.texture_size)
            write_animated_glb(folder / request.name, model, frames, request.fps, options, look, report)
            return Done()
        case animations.ExportMeshSequence():
            options = MeshOptions(request.resolution, request.faces, request.texture_size)
            writer = MeshWriter(model, options, look, any(frame.regions for frame in frames))
        case animations.ExportSplatSequence():
            check_splats_format(Path(f"splats{request.suffix}"))
            wanted = SplatOptions(request.blending, request.count or None, request.seconds or None)
            writer = SplatWriter(model, wanted, look, FileOptions(request.up))
        case _:
            raise garbled("an export is of no known kind")
    # Unfinished files lie in the request's folder, which the server removes if it has to kill this process.
    where = Destination(Path(request.destination), request.suffix, request.first, request.overwrite, folder / "frames")
    warnings: list[str] = []
    count = write_sequence(frames, writer, where, map(Path, request.inputs), warnings.append, report)
    return animations.SequenceMade(count, warnings)


def _write_moving_mesh(request: animations.ExportMovingMesh, model: Model, path: Path, report: Report) -> None:
    surface = model.carried_surface()
    if surface is None:
        raise garbled("a moving mesh was asked of a model without true motion")
    mesher = CarriedMesher(
        model, MeshOptions(faces=request.faces, texture_size=request.texture_size), bool(model.regions)
    )
    report(0.4)
    count = min(surface.frames[1] - surface.frames[0] + 1, _MOST_POSES)
    asked = [Moment(time, model.regions) for time in request.times]
    moments = asked or mesher.even_moments(count, model.regions, _MOST_POSED_VERTICES)
    moving = mesher.moving_mesh(moments, part(report, 0.4, 0.9))
    write_exchange(path, moving.mesh, model.encoding, moving.poses - moving.poses[0])
