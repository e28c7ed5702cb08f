"""Datasets that were not captured here: finding the poses of photos, and bringing cameras into the scene."""

from pathlib import Path

from nerfkiln.datasets.codec import PHOTO_SUFFIXES
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.datasets.readers import read_with_codec
from nerfkiln.protocol.exports import FindPoses

from ..importers import backgrounds
from ..link.steps import Status, Steps, in_thread
from ..scene import cameras, placing
from . import backend, workspace
from .session import SceneRef, session


def read(path: Path) -> Dataset:
    from ..capture import pixels  # not sooner: a Blender without OpenImageIO is told so only when it needs it

    return read_with_codec(path, pixels)


def read_steps(path: Path) -> Steps[Dataset]:
    from ..capture import pixels

    yield Status("Reading the dataset")
    return (yield from in_thread(lambda: read_with_codec(path, pixels)))


def find_poses_steps(scene: SceneRef, source: Path, frames: int) -> Steps[str]:
    if source.suffix.lower() in PHOTO_SUFFIXES and source.is_file():
        source = source.parent
    folder = workspace.unused(workspace.folder(scene.get()) / "photos")
    connection = session.connections.connect(backend.local_backend())
    request = FindPoses(str(folder), str(source), frames)
    found = yield from connection.ask(request, "Finding where the photos were taken")
    scene.get().nerfkiln.train_on = "DATASET"
    scene.get().nerfkiln.dataset = str(folder)
    yield from import_cameras_steps(scene)
    summary = f"Placed {found.placed} of {found.photos} images, with a mean error of {found.error:.2f} pixels."
    return " ".join([summary, *found.warnings, "Press Train."])


def import_cameras_steps(scene: SceneRef) -> Steps[str]:
    dataset = yield from read_steps(workspace.training_dataset(scene.get()))
    reach = cameras.typical_reach([frame.camera for frame in dataset.train])
    present = cameras.editable_in(scene.get())
    added = []
    for split, frames in {"Train": dataset.train, "Test": dataset.test, "Val": dataset.val}.items():
        for frame in frames:
            if cameras.find(present, frame.camera) is None:
                added.append(cameras.new_camera(f"{split} {frame.image.stem}", frame.camera, reach))
                photo = backgrounds.BackgroundFile(frame.image, "Photo", is_photo=True)
                backgrounds.show(scene.get(), added[-1], [photo], frame.camera.width / frame.camera.height)
    if not added:
        return "The dataset's cameras are all in the scene already."
    placing.add_to_scene(scene.get(), added, cameras.COLLECTION)
    return f"Imported {len(added)} cameras, each with its picture as its background."
