"""The add-on in a real Blender window. Screenshots are left in each test's tmp_path."""

import os
import shutil
from pathlib import Path

import psutil
import pytest

import build
from tests.window.launch import run_scenario

BLENDER = os.environ.get("NERFKILN_TEST_BLENDER")
SCENARIOS = Path(__file__).with_name("scenarios")

pytestmark = pytest.mark.skipif(
    not (BLENDER and shutil.which("Xvfb")), reason="It needs Xvfb, and NERFKILN_TEST_BLENDER set to a Blender program."
)


@pytest.fixture(scope="module")
def extension(tmp_path_factory):
    return build.build_extension(tmp_path_factory.mktemp("dist"))


def play(extension, name, folder):
    finished = run_scenario(BLENDER, extension, SCENARIOS / f"{name}.py", folder)
    assert finished.returncode == 0, finished.stdout
    assert "The scenario has ended." in finished.stdout
    assert "Traceback" not in finished.stdout, finished.stdout


def test_bake_shows_the_nerf_among_the_meshes(extension, tmp_path):
    play(extension, "bake", tmp_path)


def test_an_animation_follows_the_timeline_and_a_place_shows_whole(extension, tmp_path):
    play(extension, "moving_and_place", tmp_path)


def test_an_interrupted_job_leaves_no_crash_no_orphan_and_no_lost_model(extension, tmp_path):
    from nerfkiln import load_model

    play(extension, "interruptions", tmp_path)
    model, backend = (tmp_path / "at_quit.txt").read_text().splitlines()
    left = [process for process in psutil.process_iter() if process.pid == int(backend)]
    _, alive = psutil.wait_procs(left, timeout=20)
    assert all(process.status() == psutil.STATUS_ZOMBIE for process in alive)
    assert load_model(Path(model)).method == "hashgrid"


def test_a_picked_ray_is_drawn_and_plotted(extension, tmp_path, ball_model):
    shutil.copy(ball_model, tmp_path / "ball.nerf")
    play(extension, "ray", tmp_path)


def test_picked_points_level_and_scale_a_nerf(extension, tmp_path, ball_model):
    shutil.copy(ball_model, tmp_path / "ball.nerf")
    play(extension, "levelling", tmp_path)


def test_clearing_storage_asks_first(extension, tmp_path):
    play(extension, "storage", tmp_path)
