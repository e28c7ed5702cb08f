from dataclasses import replace

import numpy as np

from nerfkiln import load_model
from nerfkiln.devices.ball import ball_cameras
from nerfkiln.protocol.layers import NerfInstance
from nerfkiln.server.tracing import Pace, trace
from tests.runs import on_cpu


def test_the_finest_preview_has_the_silhouette_of_a_rendered_view(ball_model):
    model, camera = load_model(ball_model, on_cpu()), replace(ball_cameras(1, 64)[0], time=0)
    layer, wanted = (
        NerfInstance(model="", matrix=np.eye(4), camera=camera, regions=[], near=0.1, far=100),
        model.render(camera).rgba,
    )

    def error(is_finest):
        slices = trace(model, layer, camera, Pace(1e-4), is_finest=is_finest)
        try:
            while True:
                next(slices)
        except StopIteration as end:
            return np.abs(end.value.rgba - wanted).mean()

    assert error(is_finest=True) < error(is_finest=False) / 3
