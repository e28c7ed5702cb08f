"""These tests run on real Blender, the `bpy` module, in a scratch profile."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import pytest

PROFILE = Path(tempfile.mkdtemp(prefix="nerfkiln-profile-"))
os.environ["BLENDER_USER_RESOURCES"] = str(PROFILE / "blender")
os.environ["NERFKILN_HOME"] = str(PROFILE / "nerfkiln")
# The add-on finds `nerfkiln` on PATH. Under a newer Python than the backend's, that is the project's environment.
_HOMES = [*(Path(__file__).parents[2] / ".venv" / name for name in ("bin", "Scripts")), Path(sys.executable).parent]
os.environ["PATH"] = os.pathsep.join([*map(str, _HOMES), os.environ["PATH"]])

import bpy  # noqa: E402, I001
import addon_utils  # noqa: E402
from tests.blocks import BOUNDS, build_blocks  # noqa: E402


@pytest.fixture(scope="session")
def addon():
    """The add-on, enabled from its source."""

    def fail(error):
        raise error

    yield addon_utils.enable("blender_addon", default_set=True, handle_error=fail)
    addon_utils.disable("blender_addon", default_set=True, handle_error=fail)


@pytest.fixture
def scene(addon, tmp_path):
    """An empty scene, whose NeRF Kiln folder is `tmp_path / "kiln"`."""
    bpy.ops.wm.read_homefile(use_empty=True)
    bpy.context.scene.nerfkiln.folder = str(tmp_path / "kiln")
    return bpy.context.scene


@pytest.fixture(scope="session")
def blocks(addon, tmp_path_factory):
    """A folder with the dataset/ and the model.nerf of tests/blocks.py."""
    folder = tmp_path_factory.mktemp("blocks")
    bpy.ops.wm.read_homefile(use_empty=True)
    build_blocks(bpy.context.scene, folder)
    bpy.ops.nerfkiln.capture()
    # Steps, not seconds, so that a busy machine gets the same model.
    subprocess.run(["nerfkiln", "train", folder / "dataset", "-o", folder / "model.nerf", "--steps=500"], check=True)
    return folder


@pytest.fixture
def nerf(blocks, scene):
    """The blocks as a NeRF object, in an otherwise empty scene."""
    from blender_addon.scene import nerfs

    return nerfs.add(scene, blocks / "model.nerf", blocks / "dataset", BOUNDS)


_status = []


def pytest_sessionfinish(exitstatus):
    _status.append(int(exitstatus))


@pytest.hookimpl(trylast=True)
def pytest_unconfigure():
    """Leave at once: bpy 4.5 can hang while the interpreter shuts down."""
    shutil.rmtree(PROFILE, ignore_errors=True)
    sys.stdout.flush()
    sys.stderr.flush()
    os._exit(_status[-1] if _status else 1)
