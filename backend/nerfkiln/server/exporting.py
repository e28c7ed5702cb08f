"""A worker process of the server. It answers one request after another, and imports torch only if one needs it."""

import contextlib
import os
import queue
import sys
import threading
from collections.abc import Iterator
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import TYPE_CHECKING, Any

from nerfkiln import load_model
from nerfkiln.core.colour import Encoding
from nerfkiln.core.progress import Report
from nerfkiln.core.view import View
from nerfkiln.protocol import animations, exchange, exports
from nerfkiln.protocol.instances import check_camera, check_regions
from nerfkiln.protocol.messages import Done, Notice, Reply, ShareDone
from nerfkiln.protocol.wire import Envelope, Message, Outbox, garbled, read_envelopes
from nerfkiln.server.channel import Tell, as_failure, claim_streams, note
from nerfkiln.splats.formats import is_splat_file
from nerfkiln.splats.transforms import trimmed

if TYPE_CHECKING:
    from nerfkiln.compute.runtime import Runtime
    from nerfkiln.model import Model


def main(device: str) -> None:
    incoming, outgoing = claim_streams()
    outbox = Outbox(outgoing)
    requests: queue.SimpleQueue[Envelope] = queue.SimpleQueue()

    def listen() -> None:
        for envelope in read_envelopes(incoming, note):
            requests.put(envelope)
        os._exit(0)  # The server has gone, and nobody wants the result.

    threading.Thread(target=listen, daemon=True).start()
    while True:
        try:
            outbox.send(answer(requests.get().open(), device, outbox.send))
        except Exception as error:
            outbox.send(as_failure(error))


def answer(request: Message, device: str, tell: Tell) -> Reply:
    def report(fraction: float) -> None:
        tell(ShareDone(fraction))

    if isinstance(request, exports.FindPoses):
        from nerfkiln.poses.pipeline import find_poses

        return find_poses(Path(request.source), Path(request.folder), request.frames, None, report)
    if isinstance(request, exports.ExportSplats):
        return _export_splats(request, device, report, tell)

    from nerfkiln.devices import choose_runtime
    from nerfkiln.devices.hardware import warp_version

    runtime = choose_runtime(device, report=note, check_again=isinstance(request, exports.SelfCheck))
    if not isinstance(request, exports.ExportRequest):
        versions = {"Python": python_version(), "PyTorch": version("torch"), "Warp": warp_version() or "absent"}
        return exports.BackendFacts(runtime.description, list(runtime.notes), versions)
    with _opened(request.model, runtime, tell) as model:
        return _export(request, model, report)


def _export(request: exports.ExportRequest[Any], model: "Model", report: Report) -> Reply:
    from nerfkiln.export.cameras import read_camera_path
    from nerfkiln.export.planes import write_planes

    folder = Path(request.folder)
    match request:
        case animations.AnimationExport():
            from nerfkiln.server.animations import export_animation

            return export_animation(request, model, report)
        case exports.ShapeExport():
            return _export_shape(request, model, folder, report)
        case exports.RenderViews():
            return _export_views(request, model, folder, report)
        case exports.ExportPlanes():
            view = replace(model.view(request.camera), matrix=request.matrix)
            write_planes(model, view, request.count, folder, True, report, request.working_space)
        case exports.ReadCameraPath():
            cameras = read_camera_path(Path(request.file), model.image_size, request.fps).cameras
            exchange.write_cameras(folder / exchange.CAMERAS, cameras)
        case _:
            raise garbled("an export is of no known kind")
    return Done()


@contextlib.contextmanager
def _opened(model: exports.EditedModel, runtime: "Runtime", tell: Tell) -> Iterator["Model"]:
    """Afterwards, Blender is told of whatever the work had to do without."""
    loaded = load_model(Path(model.path), runtime)
    yield ((model.loose_only and loaded.loose()) or loaded).at(model.time).edited(model.regions)
    for text in loaded.runtime.notes:
        tell(Notice(text))


def _export_splats(request: exports.ExportSplats, device: str, report: Report, tell: Tell) -> Reply:
    from nerfkiln.export import splats
    from nerfkiln.splats.files import check_splats_path, read_splats

    folder = Path(request.folder)
    wanted_file = request if isinstance(request, exports.ExportSplatFile) else None
    if wanted_file:
        check_splats_path(folder / wanted_file.name)
    blending = wanted_file.blending if wanted_file else "linear"
    options = splats.SplatOptions(blending, request.count or None, request.seconds or None, gloss=not wanted_file)
    if is_splat_file(Path(request.model.path)):
        cloud = trimmed(read_splats(Path(request.model.path)), request.model.regions)
        made = splats.from_cloud(cloud, options, exchange.attached_look(request.attachment, Encoding(linear=True)))
    else:
        from nerfkiln.devices import choose_runtime

        with _opened(request.model, choose_runtime(device, report=note), tell) as model:
            made = splats.from_model(model, options, exchange.attached_look(request.attachment, model.encoding), report)
    if wanted_file:
        details = splats.FileOptions(wanted_file.up, wanted_file.title, wanted_file.matrix)
        splats.write_file(folder / wanted_file.name, made, details)
    else:
        splats.write_exchange(folder / exchange.ARRAYS, made)
    return exports.SplatsMade(len(made.cloud))


def _export_shape(request: exports.ShapeExport, model: "Model", folder: Path, report: Report) -> Reply:
    from nerfkiln.export.mesh_files import transformed, write_mesh
    from nerfkiln.export.volume import write_volume
    from nerfkiln.meshing.mesh import MeshOptions, make_mesh, make_points
    from nerfkiln.meshing.triangles import distances_between

    path = folder / exchange.ARRAYS
    regions = request.model.regions
    kept = [region for region in regions if region.keep]
    # A lone keeping box is a crop too: the cut is capped, and all of the resolution goes to what is inside.
    crop = request.crop or (kept[0] if [region.shape for region in kept] == ["box"] else None)
    match request:
        case exports.ExportVolume():
            write_volume(model.edited(exports.cropped(regions, request.crop)), request.resolution, crop, path, report)
        case exports.ExportPoints():
            options = MeshOptions(request.resolution, crop=crop)
            write_mesh(path, make_points(model, request.count, options, report), model.encoding)
        case exports.ExportMeshFile():
            options = MeshOptions(request.resolution, request.faces, request.texture_size, crop)
            mesh = transformed(make_mesh(model, options, report), request.matrix)
            look = exchange.attached_look(request.attachment, model.encoding)
            write_mesh(folder / request.name, mesh, look, request.material)
        case exports.ExportMesh():
            options = MeshOptions(request.resolution, request.faces, request.texture_size, crop, sheen=True)
            mesh = make_mesh(model, options, report)
            write_mesh(path, mesh, model.encoding)
            if not request.attachment:
                return exports.MeshMade(distance=None)
            with exchange.opened(Path(request.attachment)) as source:
                triangles = source["vertices"], source["faces"]
            return exports.MeshMade(float(distances_between((mesh.vertices, mesh.faces), triangles).mean()))
        case _:
            raise garbled("an export is of no known shape")
    return Done()


def _export_views(request: exports.RenderViews, model: "Model", folder: Path, report: Report) -> Reply:
    from nerfkiln.export.cameras import panorama_camera, turntable_views
    from nerfkiln.export.views import write_movie, write_views
    from nerfkiln.meshing.extent import find_extent

    if request.turntable:
        views = turntable_views(model, request.turntable, *request.size, request.matrix)
    else:
        find_extent(model, what="subject")  # An empty model gets a message, and no blank pictures.
        views = [_view_of(model, shot) for shot in exchange.attached_shots(request.attachment)]
    if request.panorama:
        views = [replace(view, camera=panorama_camera(view.camera, *request.size)) for view in views]
    if request.file_format == "mp4":
        look = exchange.attached_look(request.attachment, model.encoding)
        path = folder / exchange.VIDEO
        write_movie(model, views, path, request.fps, request.background, request.eye_distance, look, report)
    else:
        exr = request.file_format == "exr"
        write_views(model, views, folder, request.passes, exr, request.eye_distance, report, request.working_space)
    exchange.write_cameras(folder / exchange.CAMERAS, [view.camera for view in views])
    return exports.ViewsMade(model.encoding.linear, model.bounds)


def _view_of(model: "Model", shot: exchange.Shot) -> View:
    check_camera(shot.camera)  # An attachment is no message, so nothing has checked it yet.
    check_regions(shot.regions, spare=exports.CROP_SLABS)
    view = model.view(shot.camera)
    return replace(view, options=replace(view.options, regions=shot.regions), matrix=shot.matrix)


if __name__ == "__main__":
    main(sys.argv[1])
