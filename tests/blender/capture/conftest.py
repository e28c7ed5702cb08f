import pytest


@pytest.fixture(autouse=True)
def small_probe(monkeypatch):
    """At its true size, a mirror's probe takes far longer than these tests' views."""
    monkeypatch.setattr("blender_addon.capture.probe._FOR_MIRRORS", (64, 16))
