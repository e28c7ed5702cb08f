"""A worker process of the server. It answers one request after another, and imports torch only if one needs it."""

import os
import platform
import queue
import sys
import threading
from importlib.metadata import version
from pathlib import Path
from typing import TYPE_CHECKING

from nerfkiln import load_model
from nerfkiln.core.progress import Report
from nerfkiln.protocol import exchange, exports
from nerfkiln.protocol.messages import Done, Reply, ShareDone
from nerfkiln.protocol.wire import Envelope, Message, Outbox, garbled, read_envelopes
from nerfkiln.server.channel import as_failure, claim_streams, note

if TYPE_CHECKING:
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
            outbox.send(answer(requests.get().open(), device, lambda fraction: outbox.send(ShareDone(fraction))))
        except Exception as error:
            outbox.send(as_failure(error))


def answer(request: Message, device: str, report: Report) -> Reply:
    if isinstance(request, exports.FindPoses):
        from nerfkiln.poses.pipeline import find_poses

        found = find_poses(Path(request.source), Path(request.folder), request.frames, None, report)
        return exports.PosesFound(found.photos, found.placed, found.error, found.warnings)

    from nerfkiln.devices import choose_runtime
    from nerfkiln.devices.hardware import warp_version

    runtime = choose_runtime(device, report=note, check_again=isinstance(request, exports.SelfCheck))
    if not isinstance(request, exports.ExportRequest):
        versions = {
            "Python": platform.python_version(),
            "PyTorch": version("torch"),
            "Warp": warp_version() or "absent",
        }
        return exports.BackendFacts(runtime.description, list(runtime.notes), versions)
    model = load_model(Path(request.model.path), runtime).at(request.model.time).edited(request.model.regions)
    export = _export_shape if isinstance(request, exports.ShapeExport) else _export_pictures
    return export(request, model, Path(request.folder), report)


def _export_shape(request: exports.ExportRequest, model: "Model", folder: Path, report: Report) -> Reply:
    from nerfkiln.export.mesh_files import write_mesh
    from nerfkiln.export.volume import write_volume
    from nerfkiln.meshing.mesh import MeshOptions, make_mesh, make_points
    from nerfkiln.meshing.triangles import distances_between

    path = folder / exchange.ARRAYS
    match request:
        case exports.ExportVolume():
            write_volume(model, request.resolution, request.crop, path, report)
        case exports.ExportPoints():
            options = MeshOptions(request.resolution, crop=request.crop)
            write_mesh(path, make_points(model, request.count, options, report), model.encoding)
        case exports.ExportMesh():
            options = MeshOptions(request.resolution, request.faces, request.texture_size, request.crop, sheen=True)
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


def _export_pictures(request: exports.ExportRequest, model: "Model", folder: Path, report: Report) -> Reply:
    from nerfkiln.export.cameras import read_camera_path
    from nerfkiln.export.views import write_planes

    match request:
        case exports.RenderViews():
            return _export_views(request, model, folder, report)
        case exports.ExportPlanes():
            write_planes(model, request.camera, request.count, folder, True, report)
        case exports.ReadCameraPath():
            cameras = read_camera_path(Path(request.file), model.image_size, request.fps).cameras
            exchange.write_cameras(folder / exchange.CAMERAS, cameras)
        case _:
            raise garbled("an export is of no known kind")
    return Done()


def _export_views(request: exports.RenderViews, model: "Model", folder: Path, report: Report) -> Reply:
    from nerfkiln.export import views
    from nerfkiln.export.cameras import panorama_camera, turntable_cameras
    from nerfkiln.meshing.extent import find_extent

    find_extent(model, what="subject")  # An empty model gets a message, and no blank pictures.
    if request.turntable:
        cameras = turntable_cameras(model, request.turntable, *request.size)
    else:
        cameras = exchange.read_cameras(Path(request.attachment))
    if request.panorama:
        cameras = [panorama_camera(camera, *request.size) for camera in cameras]
    if request.file_format == "mp4":
        path = folder / exchange.VIDEO
        views.write_movie(model, cameras, path, request.fps, eye_distance=request.eye_distance, report=report)
    else:
        exr = request.file_format == "exr"
        views.write_views(model, cameras, folder, request.passes, exr, request.eye_distance, report)
    exchange.write_cameras(folder / exchange.CAMERAS, cameras)
    return exports.ViewsMade(model.encoding.linear, model.bounds)


if __name__ == "__main__":
    main(sys.argv[1])
