"""The time that the panel promises for a Bake."""

from types import SimpleNamespace

import bpy
import pytest

from blender_addon.capture.job import CaptureReport
from blender_addon.link.steps import Status, complete
from blender_addon.workflows import forecast, sketch
from blender_addon.workflows.session import SceneRef, session
from tests.blocks import build_blocks


@pytest.fixture
def promise(scene, tmp_path, monkeypatch):
    """Gives the forecast for the blocks at a preset, on a machine that has timed nothing."""
    monkeypatch.setenv("NERFKILN_HOME", str(tmp_path))
    monkeypatch.setattr(forecast.os, "cpu_count", lambda: 2)
    monkeypatch.setattr(session, "captures", {})
    build_blocks(scene, "")

    def at(quality):
        scene.nerfkiln.quality = quality
        sketch.redo()
        return forecast.of(scene, sketch.current(bpy.context))

    return at


@pytest.fixture
def bake(scene, monkeypatch):
    """Times a Bake whose three stages take so many seconds of a clock that moves only with them."""
    clock = SimpleNamespace(now=0.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(forecast, "time", clock)

    def stages(seconds, reused):
        session.captures[scene.session_uid] = None, CaptureReport(reused=reused)
        for stage, duration in enumerate(seconds):
            session.is_training = stage == 1
            yield Status("Begun")
            clock.now += duration
            yield Status("Done")
        return "Baked."

    return lambda promised, *seconds, reused=0: complete(
        forecast.timed(SceneRef(scene), stages(seconds, reused), promised)
    )


def test_a_first_forecast_is_a_range_that_grows_with_the_preset(promise, scene):
    spans = []
    for quality in ("DRAFT", "GOOD", "BEST"):
        promised = promise(quality)
        least, most = promised.span()
        assert scene.nerfkiln.seconds < least < most
        assert " to " in promised.words()
        spans.append(least)
    assert spans == sorted(spans)


def test_a_timed_bake_is_promised_again_and_informs_the_others(promise, bake):
    untimed = promise("GOOD").span()
    assert bake(promise("DRAFT"), 400, 19, 181) == "Baked."
    assert promise("DRAFT").words() == "Takes about 10 min"
    least, most = promise("GOOD").span()
    assert untimed[1] < least < most


def test_a_bake_that_reused_its_views_teaches_nothing(promise, bake):
    before = promise("DRAFT").span()
    bake(promise("DRAFT"), 1, 19, 1, reused=30)
    assert promise("DRAFT").span() == before


def test_a_damaged_record_is_replaced(promise, bake, tmp_path):
    (tmp_path / "pace.json").write_text('{"engines": {"CYCLES": {"capture": "slow"')
    assert " to " in promise("DRAFT").words()
    bake(promise("DRAFT"), 20, 19, 11)
    assert promise("DRAFT").words() == "Takes about 50 s"


def test_with_nothing_to_bake_nothing_is_promised(promise, scene):
    bpy.data.batch_remove(list(scene.objects))
    assert promise("DRAFT") is None
