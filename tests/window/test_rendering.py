"""Final renders in the Blender program: from its command line, with and without the add-on, and in its window."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import build
from nerfkiln import images
from tests.window.launch import run_scenario

BLENDER = os.environ.get("NERFKILN_TEST_BLENDER")
SCENARIOS = Path(__file__).with_name("scenarios")

pytestmark = pytest.mark.skipif(not BLENDER, reason="It needs NERFKILN_TEST_BLENDER set to a Blender program.")


def blender(profile, *arguments):
    profile.mkdir(exist_ok=True)
    environment = {
        **os.environ,
        "BLENDER_USER_RESOURCES": str(profile),
        "NERFKILN_HOME": str(profile / "home"),
        "PATH": os.pathsep.join([os.environ["PATH"], str(Path(sys.executable).parent)]),
    }
    finished = subprocess.run([BLENDER, *arguments], env=environment, capture_output=True, text=True, timeout=600)
    assert finished.returncode == 0, finished.stdout + finished.stderr
    assert "Traceback" not in finished.stderr, finished.stderr
    return finished.stderr


def psnr(one, other):
    return -10 * np.log10(np.mean((images.read_linear(one) - images.read_linear(other)) ** 2) + 1e-12)


@pytest.fixture(scope="module")
def extension(tmp_path_factory):
    return build.build_extension(tmp_path_factory.mktemp("dist"))


@pytest.fixture(scope="module")
def made(extension, tmp_path_factory):
    """The folder of hand_on.py's pictures, of a profile with the add-on, and of the packed file, moved elsewhere."""
    folder = tmp_path_factory.mktemp("made")
    blender(folder / "profile", "-c", "extension", "install-file", "--repo", "user_default", "--enable", extension)
    blender(folder / "profile", "-b", "--python-exit-code", "1", "-P", SCENARIOS / "hand_on.py", "--", folder)
    shutil.rmtree(folder / "kiln", ignore_errors=True)
    (folder / "job").rename(folder / "elsewhere")
    return folder


def test_bake_leaves_the_render_as_it_was(made):
    np.testing.assert_array_equal(*(images.read_linear(made / f"{name}.exr") for name in ("baked", "before")))


@pytest.mark.parametrize(("flags", "frames"), [(["-f", "1"], [1]), (["-a"], [1, 2])])
def test_the_command_line_renders_the_nerf(made, flags, frames, tmp_path):
    blender(made / "profile", "-b", made / "elsewhere" / "shot.blend", "-o", tmp_path / "#", *flags)
    for frame in frames:
        assert psnr(tmp_path / f"{frame}.exr", made / f"swapped{frame}.exr") > 60


def test_a_blender_without_the_add_on_renders_the_stand_in(made, tmp_path):
    blender(tmp_path / "profile", "-b", made / "elsewhere" / "shot.blend", "-o", tmp_path / "#", "-a")
    for frame in (1, 2):
        assert 22 < psnr(tmp_path / f"{frame}.exr", made / f"swapped{frame}.exr") < 60
    assert psnr(tmp_path / "1.exr", made / "before.exr") < 60, "That is the source."


@pytest.mark.skipif(not shutil.which("Xvfb"), reason="It needs Xvfb.")
def test_the_window_renders_the_nerf_and_survives_interruptions(extension, made, tmp_path):
    blend = made / "elsewhere" / "shot.blend"
    finished = run_scenario(BLENDER, extension, SCENARIOS / "render.py", tmp_path, blend, events=False)
    assert "The scenario has ended." in finished.stdout, finished.stdout
    assert "Traceback" not in finished.stdout, finished.stdout
    for name, frame in (("window", 1), ("window0001", 1), ("window0002", 2)):
        assert psnr(tmp_path / f"{name}.exr", made / f"swapped{frame}.exr") > 60
    assert psnr(tmp_path / "local.exr", tmp_path / "side.exr") > 40
