"""What the field learns from flow, from true motion and from pictures alone, and what it stores."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from nerfkiln import images, load_model
from nerfkiln.core.errors import KilnError
from nerfkiln.evaluation.scoring import score_views
from nerfkiln.methods.dynamic import design
from nerfkiln.radiance.slabs import SLAB_GRID
from nerfkiln.scene.hull import free_space_maps
from nerfkiln.scene.moving_hull import carve_slabs
from nerfkiln.scene.space import Space
from nerfkiln.scene.ties import REST_TIME, find_ties
from nerfkiln.scene.views import load_views
from nerfkiln.training import Trainer, TrainOptions
from tests.methods.dynamic import rigs
from tests.released.stored_models import read_model, unpack, write_model
from tests.runs import finish, on_cpu, weights

SPACE = Space(np.zeros(3), 2.4, False)


@pytest.fixture(scope="module")
def ball(tmp_path_factory):
    return rigs.flying_ball(tmp_path_factory.mktemp("ball"))


def begun(dataset, steps, resume=None):
    options = TrainOptions() if resume else TrainOptions(steps=steps, method="dynamic")
    return Trainer(dataset, options, on_cpu(), resume, lambda text: None)


def ties_of(dataset):
    """The points and anchors in the scene, their times, and the slacks."""
    ties = find_ties(dataset, SPACE, load_views(dataset, 1, False, 1)).double().numpy()
    return SPACE.to_world(ties[:, :3] - 0.5), ties[:, 3], SPACE.to_world(ties[:, 4:7] - 0.5), ties[:, 7], ties[:, 8:11]


def test_a_tie_of_flow_joins_one_point_of_the_ball_to_itself_but_for_its_slack(ball):
    points, times, anchors, anchor_times, slacks = ties_of(ball)
    assert len(points) > 1000 and (abs(anchor_times - REST_TIME) <= abs(times - REST_TIME) + 1e-6).all()
    poses = np.array([rigs.pose_at(time) for time in anchor_times])
    miss = np.einsum("nij,nj->ni", poses[:, :, :3], rigs.to_rest(points, times)) + poses[:, :, 3] - anchors
    across = np.linalg.norm(np.cross(miss, slacks), axis=1) / np.linalg.norm(slacks, axis=1)
    # Where the anchor is the end that the camera saw, the slack has the other end's direction, and the ball has turned.
    assert np.quantile(across, 0.4) < 1e-4 and across.max() < np.median(np.linalg.norm(points - anchors, axis=1)) / 3


def test_a_tie_of_true_motion_names_the_place_at_rest(ball):
    points, times, anchors, anchor_times, _ = ties_of(replace(rigs.without_flow(ball), motion=rigs.true_motion()))
    assert (anchor_times < 0).all() and np.linalg.norm(anchors, axis=1).max() > rigs.RADIUS + 0.03
    np.testing.assert_allclose(rigs.to_rest(points, times), anchors, atol=0.005)


def test_a_surface_that_the_views_show_nothing_of_pulls_nothing(ball):
    views = load_views(ball, 1, False, 1)
    views.colours.zero_()
    assert find_ties(replace(rigs.without_flow(ball), motion=rigs.true_motion()), SPACE, views) is None


def test_flow_that_is_not_known_ties_nothing(ball, tmp_path):
    images.write_exr(tmp_path / "flow.exr", np.ones((32, 32, 4)) * (5, 5, 0, 1))
    frame = replace(ball.train[3], flow_forward=tmp_path / "flow.exr")
    points, times, anchors, anchor_times, _ = ties_of(replace(ball, train=[frame]))
    assert (points == anchors).all(1).mean() == (times == anchor_times).mean() == 0.5
    dataset = replace(ball, train=[replace(frame, flow_backward=None)])
    assert find_ties(dataset, SPACE, load_views(dataset, 1, False, 1)) is None


def test_flow_of_another_size_is_refused(ball, tmp_path):
    images.write_exr(tmp_path / "flow.exr", np.ones((3, 3, 4)))
    with pytest.raises(KilnError, match=r"flow\.exr does not have the size of its view"):
        ties_of(replace(ball, train=[replace(ball.train[0], flow_forward=tmp_path / "flow.exr")]))


def twist(trainer):
    """The median distance between the places at rest of a point of the ball's equator, early and late."""
    angles, field = np.linspace(0, 2 * np.pi, 24), trainer.learner.model.volume.field
    own, rests = rigs.RADIUS * np.column_stack([np.cos(angles), np.sin(angles), 0 * angles]), []
    for time in (0.1, 0.9):
        points = trainer.model.header.space.to_model(own @ rigs.pose_at(time)[:, :3].T + rigs.pose_at(time)[:, 3])
        rests.append(field.at_rest(torch.tensor(points + 0.5).float(), torch.full((24,), time)).detach())
    return float((rests[0] - rests[1]).norm(dim=1).median()) * trainer.model.header.space.side


def test_flow_and_true_motion_teach_it_a_turn_that_pictures_alone_do_not(ball):
    alone = rigs.without_flow(ball)
    runs = [finish(begun(each, 200)) for each in (alone, ball, replace(alone, motion=rigs.true_motion()))]
    twists = [twist(run) for run in runs]
    scores = [np.mean([view.psnr for view in score_views(run.model, ball)]) for run in runs]
    assert max(twists[1:]) < twists[0] / 2
    assert scores[0] + 1 < scores[1] and scores[0] + 4 < scores[2]


def test_what_appears_is_there_only_from_then_on(tmp_path):
    dataset = rigs.flying_ball(tmp_path, pose_at=lambda time: rigs.pose_at(0.5), is_shown=lambda time: time > 0.5)
    model = finish(begun(dataset, 150)).model
    early, late = (model.render(dataset.test[view].camera).rgba[..., 3] for view in (1, 2))
    truth = images.read_rgba(dataset.test[2].image)[..., 3]
    assert early.sum() < 0.02 * truth.sum() and abs(late - truth).sum() < 0.25 * truth.sum()


@pytest.mark.parametrize("swings", [0.5, 4])
def test_each_slabs_hull_holds_the_ball_however_fast_it_is(swings, tmp_path):
    def pose_at(time):
        return np.column_stack([np.eye(3), [0.7 * np.cos(2 * np.pi * swings * time), 0, 0]])

    dataset = rigs.flying_ball(tmp_path, pose_at=pose_at)
    hulls = carve_slabs(free_space_maps(load_views(dataset, 1, True, 1)), SPACE, 8, 32)
    for frame in dataset.train:
        time = frame.camera.time
        points = pose_at(time)[:, 3] + 0.9 * rigs.RADIUS * np.vstack([np.eye(3), -np.eye(3)])
        assert hulls[min(int(time * 8), 7)][tuple(((SPACE.to_model(points) + 0.5) * 32).astype(int).T)].all()
    assert swings > 1 or hulls.mean() < 0.5


def test_the_window_starts_in_the_middle_and_a_resumed_run_is_the_same_run(ball, tmp_path, monkeypatch):
    monkeypatch.setattr(design, "_WINDOW_WORK", 0)
    dataset = rigs.without_flow(ball)
    whole = begun(dataset, 100)
    train = whole.learner.train

    def drawn_times():
        return train.cameras.times[train.error_map.draw_table.long() // train.error_map.across**2]

    whole.advance(0)
    assert 0.1 < drawn_times().min() < drawn_times().max() < 0.9
    while whole.progress.steps < 32:
        whole.advance(0)
    whole.save(tmp_path / "part.nerf")
    resumed = finish(begun(dataset, None, tmp_path / "part.nerf"))
    assert torch.equal(weights(finish(whole).model), weights(resumed.model))
    assert drawn_times().aminmax() == (0, 1)


@pytest.fixture(scope="module")
def stored(ball, tmp_path_factory):
    path = tmp_path_factory.mktemp("stored") / "model.nerf"
    trainer = finish(begun(ball, 100))
    trainer.save(path, exact=True)
    return trainer.model, path


def test_a_file_names_its_feature_and_keeps_its_slabs(stored, ball):
    model, path = stored
    loaded, camera = load_model(path, on_cpu()), ball.test[0].camera
    assert "slabs" in read_model(path)[0]["features"]
    np.testing.assert_array_equal(loaded.render(camera).rgba, model.render(camera).rgba)
    first, *_, last = loaded.representation.volume.slabs.cells
    assert (
        first.nonzero()[:, 0].float().mean() < SLAB_GRID * 0.45 < SLAB_GRID * 0.55 < last.nonzero()[:, 0].float().mean()
    )


def test_a_model_of_the_first_release_says_that_it_runs_unfused(stored, tmp_path):
    """Whatever is sized by the kernels, such as the pictures that shrinking renders, would otherwise take minutes."""
    kernels = [load_model(path, on_cpu()).runtime.kernels for path in (stored[1], unpack("dynamic", tmp_path))]
    assert kernels == ["fused", "portable"]


@pytest.mark.parametrize(
    "change",
    [
        {"slabs": 65},
        {"slabs": 1},
        {"time_bits": 40},
        {"changes": []},
        {"offsets": [{"cells": 0, "spans": 1, "gain": 1}]},
    ],
)
def test_a_shape_that_is_wrong_is_refused(stored, change, tmp_path):
    header, tensors = read_model(stored[1])
    header["shape"] |= change
    with pytest.raises(KilnError, match="is damaged"):
        load_model(write_model(tmp_path / "wrong.nerf", header, tensors), on_cpu())
