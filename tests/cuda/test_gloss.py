"""A shader that is laid over a field, against its twin."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from nerfkiln import read_dataset
from nerfkiln.core.view import View
from nerfkiln.gloss import WithGloss, WithSolids
from nerfkiln.gloss.hull import Hull, silhouette_of
from nerfkiln.gloss.lighting import SIZE, LearnedSurroundings
from nerfkiln.gloss.overlay import as_shares
from nerfkiln.images.ball import ball_cameras
from nerfkiln.scene.views import load_views
from nerfkiln.shading.cuda import CudaShading
from nerfkiln.shading.wrapper import new_shader
from tests.cuda.rigs import relative_error, using
from tests.runs import on_cpu
from tests.shading.rigs import random_shader


def overlaid(scene, card, kind):
    model, twin = scene.model(card), random_shader(on_cpu("reference"))
    header, runtime, shares = model.header, model.runtime, as_shares(np.random.default_rng(0).random((5, 5, 5)))
    shader = new_shader(twin.shape, twin.shell, LearnedSurroundings.even(runtime.device), runtime)
    shader.load_state_dict(twin.state_dict())
    views = load_views(read_dataset(scene.folder), 1, False, 1)
    hull = Hull.of([silhouette_of(views, view, 32) for view in range(10)], header.space, False, runtime.device)
    with using(card):
        made = kind(model.representation, shader, shares, *[hull] * (kind is WithGloss), header, runtime)
    # Only now, so that the kernels must see a change that is made in place.
    shader.surroundings.become(2 * np.random.default_rng(0).random((2 * SIZE, 1, 3)) * np.ones((SIZE, 1)))
    return made


@pytest.mark.parametrize("kind", [WithGloss, WithSolids])
def test_a_card_shades_a_view_as_the_twin_does(scenes, newest_card, kind):
    ours, twin = (overlaid(scenes("plain"), card, kind) for card in (newest_card, None))
    assert isinstance(ours.kernels, CudaShading)
    view = View(ball_cameras(3, 8)[1].resized(9, 7), matrix=np.diag([1.2, -0.9, 1, 1]))
    found, wanted = ((each.render(view).rgba - each.inner.render(view).rgba).cpu() for each in (ours, twin))
    assert torch.count_nonzero(wanted) > 30 and relative_error(found, wanted) < 0.1
    by_the_host = ours.cast(view.rays(view.camera.pixel_centres().reshape(-1, 2))[0], view.options).rgba
    assert relative_error(ours.render(view).rgba, by_the_host) < 0.01
    assert not ours.render(replace(view, far=1e-3)).rgba.any()
