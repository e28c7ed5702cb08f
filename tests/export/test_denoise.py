import numpy as np
import pytest
import trimesh

from nerfkiln.meshing.triangles import denoised


def test_a_rippled_ball_gets_smooth_and_keeps_its_size():
    ball = trimesh.creation.icosphere(4)
    radii = 1 + np.random.default_rng(0).normal(0, 0.004, (len(ball.vertices), 1))
    after = np.linalg.norm(denoised(np.array(ball.vertices) * radii + 500, np.array(ball.faces)) - 500, axis=1)
    assert after.std() < radii.std() / 3
    assert after.mean() == pytest.approx(1, abs=3e-4)


def test_the_edges_of_a_box_stay_sharp():
    box = trimesh.creation.box([2, 2, 2]).subdivide().subdivide().subdivide().subdivide()
    after = denoised(np.array(box.vertices), np.array(box.faces))
    on_edge = np.sort(np.abs(box.vertices), 1)[:, 1] == 1
    assert np.linalg.norm(after - box.vertices, axis=1)[on_edge].mean() < 0.002
