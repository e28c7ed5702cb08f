"""The real server, through the add-on's own end of the link."""

import itertools
import os
import signal
import sys
import time
from dataclasses import replace

import numpy as np
import psutil
import pytest

from blender_addon.link import connections
from blender_addon.link.backend import Backend
from blender_addon.link.connection import Connection
from blender_addon.link.methods import METHODS as OFFERED
from blender_addon.link.steps import complete
from blender_addon.link.training import Recipe, Training
from blender_addon.preview.feed import Feed
from nerfkiln import images, load_model
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.core.colour import linear_to_srgb
from nerfkiln.core.errors import KilnError
from nerfkiln.core.regions import Region
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.model.files import read_model_file
from nerfkiln.model.methods import METHODS
from nerfkiln.protocol.layers import NerfInstance

BACKEND = Backend((sys.executable, "-m", "nerfkiln"), "cpu")
FRONT = Camera(look_at(np.array([0.0, -10, 0]), np.zeros(3)), 200, 150, 200.0, 200.0, 100.0, 75.0)


@pytest.fixture(scope="module", autouse=True)
def _scratch_home(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NERFKILN_HOME", str(tmp_path_factory.mktemp("home")))
        yield
        connections.close_all()


@pytest.fixture
def link():
    return connections.connect(BACKEND)


@pytest.fixture
def ball(ball_model):
    """The unit ball, coloured 0.5 + 0.45 * normal, from ten units in front."""
    return NerfInstance(str(ball_model), FRONT, np.eye(4), [], 0.1, 100.0)


def until(condition, steps=None):
    end = time.monotonic() + 120
    while not (result := condition()):
        assert time.monotonic() < end
        if steps:
            next(steps)
        time.sleep(0.002)
    return result


def ask(link, call, layer, serial=0, display="colour", dataset=""):
    fields = {"serial": serial, "display": display, "dataset": str(dataset), "pixels": 1 << 21}
    link.send("view", id=call.id, **fields, **layer.to_fields())


def finest(link, layer, **options):
    call = link.call()
    ask(link, call, layer, **options)
    try:
        return until(lambda: link.result(call) or (call.frame and call.frame.final and call.frame))
    finally:
        link.drop(call)


def at(frame, point):
    """The straight display colour, the alpha and the depth where a world point shows."""
    column, row = frame.camera.project(np.array(point, float))[0].astype(int)
    *light, alpha = frame.pictures[0, row, column]
    return linear_to_srgb(np.array(light) / max(alpha, 1e-6)), alpha, frame.depth[row, column] / max(alpha, 1e-6)


def test_a_frame_is_cropped_to_the_model_and_holds_its_colour_and_depth(link, ball):
    frame = finest(link, ball)
    assert 40 <= frame.camera.width < FRONT.width * 0.6
    colour, alpha, depth = at(frame, (0, -1, 0))
    np.testing.assert_allclose(colour, (0.5, 0.05, 0.5), atol=0.12)
    assert (alpha, depth) == (pytest.approx(1, abs=0.02), pytest.approx(9, abs=0.15))


def test_a_stretched_mirrored_and_moved_object_shows_where_its_matrix_puts_it(link, ball):
    matrix = np.diag([-2.0, 3, 1, 1])
    matrix[:3, 3] = (1, 0, 0.5)
    frame = finest(link, replace(ball, matrix=matrix))
    colour, _, depth = at(frame, (matrix @ (0.6, -0.8, 0, 1))[:3])
    np.testing.assert_allclose(colour, 0.5 + 0.45 * np.array([0.6, -0.8, 0]), atol=0.08)
    assert depth == pytest.approx(10 - 2.4, abs=0.45)


def test_an_orthographic_viewport_sees_what_lies_behind_its_eye(link, ball):
    camera = Camera(look_at(np.array([0.0, 5, 0]), np.array([0, 6, 0])), 60, 60, 20.0, 20.0, 30.0, 30.0, "orthographic")
    frame = finest(link, replace(ball, camera=camera, near=-500.0, far=500.0))
    assert at(frame, (0, -1, 0))[1:] == (pytest.approx(1, abs=0.02), pytest.approx(-6, abs=0.15))


def test_regions_normals_and_a_model_out_of_sight(link, ball):
    right_half = np.eye(4)
    right_half[0, 3] = 1
    frame = finest(link, replace(ball, regions=[Region("box", False, right_half @ np.diag([1, 2, 2, 1]))]))
    assert at(frame, (0.5, -0.8, 0))[1] < 0.02 < 0.98 < at(frame, (-0.5, -0.8, 0))[1]
    normals = finest(link, ball, display="normals")
    red, green, _ = np.mean([at(normals, (0.7, -0.7, z))[0] for z in np.linspace(-0.1, 0.1, 5)], 0)
    assert green < 0.4 < 0.6 < red
    behind = np.eye(4)
    behind[1, 3] = -20
    assert not finest(link, replace(ball, matrix=behind)).pictures.any()


def test_a_comparison_is_with_the_held_out_view_that_the_camera_stands_at(link, ball, ball_dataset):
    held_out = read_dataset(ball_dataset).test[1]
    wipe = finest(
        link, replace(ball, camera=replace(FRONT, pose=held_out.camera.pose)), display="wipe", dataset=ball_dataset
    )
    truth = images.read_rgba(held_out.image)
    np.testing.assert_allclose(linear_to_srgb(wipe.pictures[1, 32, 32, :3]), truth[32, 32, :3], atol=0.005)
    assert 22 < wipe.psnr < 60
    with pytest.raises(KilnError, match="not one of the held-out views"):
        finest(link, ball, display="error", dataset=ball_dataset)


def test_a_view_is_coarse_first_and_stale_requests_are_dropped(link, ball):
    close = replace(ball, camera=replace(FRONT, fx=700.0, fy=700.0).resized(1000, 750))
    call, frames = link.call(), []
    for serial in range(300):
        ask(link, call, close, serial)
    while not (frames and frames[-1].final):
        frames.append(until(lambda: call.frame is not (frames or [None])[-1] and call.frame))
    link.drop(call)
    assert len(frames) < 20
    assert frames[-1].serial == 299
    assert frames[0].camera.width < frames[-1].camera.width


def test_a_view_that_fails_takes_no_later_one_with_it(link, ball):
    feed = Feed()
    feed.want(ball, "error", None, 0)  # which needs a dataset
    feed.send(connections.local)
    time.sleep(0.2)
    feed.want(ball, "colour", None, 0)
    until(lambda: (feed.send(connections.local), feed.receive(), feed.is_settled)[2])
    assert (feed.error, feed.frame.final) == ("", True)
    feed.want(ball, "error", None, 0)
    until(lambda: (feed.send(connections.local), feed.receive(), feed.is_settled)[2])
    assert "no dataset to compare" in feed.error


def test_a_card_holds_the_surface_in_the_scenes_world(link, ball, tmp_path):
    paths = {name: str(tmp_path / f"{name}.exr") for name in ("colour", "points")}
    complete(link.wait(link.call("card", **paths, **ball.to_fields())))
    relief = images.read_linear(tmp_path / "points.exr")
    facing = relief[(relief[..., 3] > 0) & (np.hypot(relief[..., 0], relief[..., 2]) < 0.7)]
    assert len(facing) > 500
    np.testing.assert_allclose(np.linalg.norm(facing[:, :3], axis=1), 1, atol=0.2)
    np.testing.assert_allclose(facing[:, 3], facing[:, 1] + 10, atol=1e-4)
    assert images.read_linear(tmp_path / "colour.exr")[..., 3].sum() == pytest.approx(np.pi * 20.1**2, rel=0.08)


@pytest.mark.parametrize("content", [None, b"", b"\xff" * 100], ids=["missing", "empty", "foreign"])
def test_a_bad_model_fails_its_own_request_only(link, ball, tmp_path, content):
    path = tmp_path / "bad.nerf"
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(KilnError, match=r"bad\.nerf") as refusal:
        finest(link, replace(ball, model=str(path)))
    assert "bug" not in str(refusal.value)
    assert finest(link, ball).pictures.any()


@pytest.mark.parametrize("name", ["../outside", "/outside", "a/../../outside", "C:outside", "a\\b", "", "a\0"])
def test_no_file_is_put_outside_the_store(link, name):
    with pytest.raises(KilnError, match="cannot be sent"):
        complete(link.wait(link.call("put", b"x", name=name, offset=0, last=True)))


def test_a_run_is_watched_paused_lent_to_a_render_and_stopped(link, ball, ball_dataset, tmp_path):
    training = Training(ball_dataset, tmp_path / "live.nerf", 600)
    steps = training.run(BACKEND)
    until(lambda: training.is_live, steps)
    call = link.call()
    ask(link, call, replace(ball, model=str(training.model)))
    first = until(lambda: call.frame, steps)
    until(lambda: call.frame is not first and training.curve, steps)
    assert not call.frame.final

    training.paused = True
    until(lambda: training.details["paused"] and call.frame.final, steps)
    paused_at = training.details["steps"]
    assert load_model(training.model).bounds.shape == (2, 3)
    time.sleep(0.3)
    next(steps)
    assert training.details["steps"] == paused_at

    training.paused = False
    until(lambda: training.details["steps"] > paused_at, steps)
    connections.yield_device(True, wait=True)
    assert "render" in next(steps).text
    lent_at = training.details["steps"]
    connections.yield_device(False)
    until(lambda: training.details["steps"] > lent_at, steps)

    training.stopped = True
    complete(steps)
    assert training.saved == training.trained < 100
    assert not connections.live


def test_the_panel_offers_every_method():
    def timed(table):
        return {name: method.needs_times for name, method in table.items()}

    assert timed(OFFERED) == timed(METHODS)


def test_a_run_takes_the_panels_recipe(ball_dataset, tmp_path):
    training = Training(ball_dataset, tmp_path / "model.nerf", 0.1, Recipe("voxels", refine_poses=True))
    complete(training.run(BACKEND))
    file = read_model_file(training.model, with_training=True)
    options = file.training.fields["options"]
    assert (file.header.method, options["refine_poses"], options["wild"]) == ("voxels", True, False)


def test_a_far_nerf_gets_more_rays_than_pixels(link, ball):
    far = FRONT.resized(40, 30)
    assert finest(link, replace(ball, camera=far)).camera.fx == 2 * far.fx


def test_requests_and_runs_leak_nothing(link, ball, ball_dataset, tmp_path):
    """benchmarks/endurance.py does this at length."""
    server, serials = psutil.Process(link.pid), itertools.count()

    def cycle():
        training = Training(ball_dataset, tmp_path / "again.nerf", 0.1)
        complete(training.run(BACKEND))
        finest(link, ball, serial=next(serials))
        return server.num_fds(), len(server.children()), len(link._calls)

    assert cycle() == cycle()


@pytest.mark.parametrize("ending", ["closed link", "SIGTERM"])
def test_a_server_that_is_ended_saves_first(ball_dataset, tmp_path, ending):
    link, model = Connection(BACKEND), tmp_path / "kept.nerf"
    call = link.call("train", dataset=str(ball_dataset), model=str(model), seconds=600, resume=False, **vars(Recipe()))
    until(lambda: link.result(call) or (call.progress and "steps" in call.progress["details"]))
    assert not model.exists()
    link.close() if ending == "closed link" else os.kill(link.pid, signal.SIGTERM)
    until(lambda: not psutil.pid_exists(link.pid))
    assert load_model(model).method == "hashgrid"
