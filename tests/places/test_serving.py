"""A place through the server, as Blender meets it."""

from dataclasses import replace

import numpy as np

from blender_addon.link.connection import Connections
from blender_addon.link.steps import complete
from blender_addon.link.training import Training
from nerfkiln.protocol.instances import NerfInstance
from nerfkiln.protocol.messages import Describe
from tests.places.runs import blocks_of, train
from tests.places.street import HELD_OUT
from tests.server.serving import BACKEND, finest, preview, until


def test_a_place_is_watched_lent_to_a_render_and_shown(street, tmp_path, monkeypatch):
    monkeypatch.setenv("NERFKILN_HOME", str(tmp_path / "home"))
    path, connections = train(street, tmp_path / "street.nerf", steps=100), Connections()
    before, instance = blocks_of(path), NerfInstance(str(path), HELD_OUT[0], np.eye(4), [], 0.1, 100.0)
    try:
        link, training = connections.connect(BACKEND), Training(street, path, 6, resume=True)
        steps = training.run(connections, BACKEND)
        until(lambda: training.is_live, steps)
        call = link.call(preview(instance))
        until(lambda: call.frame and training.state.text == "Training block 2 of 3", steps)
        assert training.state.blocks == (1, 3)
        link.drop(call)
        connections.lend_device(True, wait=True)
        assert [old.fine == new.fine for old, new in zip(before, blocks_of(path), strict=True)][::2] == [False, True]
        connections.lend_device(False)
        complete(steps)
        assert not any(old.fine == new.fine for old, new in zip(before, blocks_of(path), strict=True))
        facts = link.call(Describe(str(path)))
        assert len(until(lambda: link.reply(facts)).blocks) == 3
        assert finest(link, replace(instance, camera=HELD_OUT[1])).pictures[0, -10:, :, 3].mean() > 0.5
    finally:
        connections.close_all()
