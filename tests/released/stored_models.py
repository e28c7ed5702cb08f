"""The models in stored/, which release 0.1 wrote, and the datasets that they were trained on."""

import json
import lzma
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import safetensors
import safetensors.numpy

from tests.quality.commands import DATASETS, ON_ONE_CORE, nerfkiln

STORED = Path(__file__).with_name("stored")
PICTURE_SIZES = {"full": (), "small": ("--size", "24x18")}  # a small picture takes several rays a pixel


@dataclass(frozen=True)
class Run:
    dataset: str
    flags: str
    stopped_at: int | None = None  # steps, as if by Ctrl-C


RUNS = {
    "hashgrid-view-table": Run("graded", "--seconds 4"),
    "hashgrid-optics": Run("optics", "--steps 150"),
    "hashgrid-portable": Run("cutout", "--steps 80 --kernels portable --downscale 1.5 --seed 3"),
    "hashgrid-unbounded-wild": Run("photos", "--steps 240 --refine-poses --wild", stopped_at=192),
    # Its samples can fall exactly on the walls of occupied cells, where rounding decides. While the field is still hazy
    # there, two right renders agree to only about 50 dB, so this one trains for longer.
    "nerf": Run("capture", "--steps 300 --method nerf"),
    "nerf-unbounded": Run("photos", "--steps 60 --method nerf --option encoding=fourier --option hierarchy=off"),
    "voxels": Run("capture", "--steps 60 --method voxels --no-depth"),
    "voxels-unbounded": Run("photos", "--steps 60 --method voxels"),
    "surface": Run("capture", "--steps 60 --method surface"),
    "surface-unbounded": Run("photos", "--steps 60 --method surface"),
    "dynamic": Run("moving", "--steps 60 --method dynamic"),
    "dynamic-unbounded": Run("timed", "--steps 60 --method dynamic"),
}


def dataset_of(name, folder):
    """The run's dataset. Those that vary a stored one are written into `folder`."""
    kind = RUNS[name].dataset
    if kind not in ("graded", "timed"):
        return DATASETS / kind
    dataset = shutil.copytree(DATASETS / ("capture" if kind == "graded" else "photos"), folder / kind)
    for path in dataset.glob("transforms_*.json"):
        listing = json.loads(path.read_bytes())
        if kind == "graded":
            listing["nerfkiln"]["view_table"] = "view_table.npy"
            np.save(dataset / "view_table.npy", _tinted_view_table())
        else:
            for index, frame in enumerate(listing["frames"]):
                frame["time"] = (index + 0.5) / len(listing["frames"])
        path.write_text(json.dumps(listing))
    return dataset


def _tinted_view_table():
    """Near enough to sRGB for scores to mean something, but with another curve for each channel."""
    nodes = np.linspace(0, 1.5, 9)
    return (np.stack(np.meshgrid(nodes, nodes, nodes, indexing="ij"), -1).clip(max=0.9) ** (1.9, 2, 2.1)).astype("f2")


def unpack(name, folder):
    model = folder / f"{name}.nerf"
    model.write_bytes(lzma.decompress((STORED / f"{name}.nerf.xz").read_bytes()))
    return model


def read_model(path):
    """The header and the tensors."""
    with safetensors.safe_open(path, "numpy") as file:
        return json.loads(file.metadata()["nerfkiln"]), safetensors.numpy.load_file(path)


def write_model(path, header, tensors):
    safetensors.numpy.save_file(tensors, path, {"nerfkiln": json.dumps(header)})
    return path


def with_one_held_out_view(dataset, folder):
    """A copy that is quick to render and score. From this view, the mirror and the glass both show the rest."""
    copy = shutil.copytree(dataset, folder / "one view")
    listing = json.loads((copy / "transforms_test.json").read_bytes())
    listing["frames"] = [listing["frames"][4]]
    (copy / "transforms_test.json").write_text(json.dumps(listing))
    return copy


def render(model, dataset, size, folder):
    """The PNG of the dataset's first held-out view."""
    cameras = dataset / "transforms_test.json"
    nerfkiln("render", model, "--cameras", cameras, "-o", folder / size, *PICTURE_SIZES[size], *ON_ONE_CORE)
    return folder / size / "0000.png"
