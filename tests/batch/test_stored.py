"""stored/version_1.zip is a finished batch of NeRF Kiln 0.1.0 on Blender 4.5, with the recipe that its panel saved."""

import json
import os
import shutil
from pathlib import Path

import pytest

from tests.batch.running import dataset_files, entries, run_batch

ASSET_DATE = 1_700_000_000  # records hold it, and a checkout does not keep it
MODEL_BYTES = 6_546_729  # the zip leaves the model out. A record knows it by its size alone


@pytest.fixture
def stored(tmp_path):
    shutil.unpack_archive(Path(__file__).with_name("stored") / "version_1.zip", tmp_path)
    os.utime(tmp_path / "assets" / "brick.glb", (ASSET_DATE, ASSET_DATE))
    (tmp_path / "out" / "brick" / "model.nerf").write_bytes(bytes(MODEL_BYTES))
    return tmp_path


def rerun(stored, recipe):
    """What it printed, and the files of the dataset that it wrote."""
    before = {name: file.stat().st_mtime_ns for name, file in dataset_files(stored / "out").items()}
    text = run_batch(stored / "assets", stored / "out", recipe=recipe)
    files = dataset_files(stored / "out")
    return text, {name for name, file in files.items() if file.stat().st_mtime_ns != before.get(name)}


def test_a_finished_batch_is_not_redone_and_gets_the_same_manifest(stored):
    manifest = json.loads((stored / "out" / "manifest.json").read_text())
    text, written = rerun(stored, (stored / "recipe.toml").read_text())
    assert "1 done before, 0 to do" in text
    assert written == set()
    assert json.loads((stored / "out" / "manifest.json").read_text()) | {"blender": manifest["blender"]} == manifest


def test_a_half_done_capture_keeps_its_finished_views(stored):
    for name in (".batch/assets/brick/whole.json", "brick/model.nerf", "brick/train/r_0001.png"):
        (stored / "out" / name).unlink()
    _, written = rerun(stored, (stored / "recipe.toml").read_text().partition("[train]")[0])
    views = {name for name in written if "/r_" in name}
    assert views == {"brick/train/r_0001.png", "brick/linear/train/r_0001.exr", "brick/depth/train/r_0001.exr"}
    assert entries(stored / "out")["brick"]["views"] == {"train": 2, "val": 0, "test": 1}
