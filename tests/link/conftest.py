import pytest

from blender_addon.link.connection import Connections


@pytest.fixture(autouse=True)
def _scratch_home(tmp_path, monkeypatch):
    monkeypatch.setenv("NERFKILN_HOME", str(tmp_path / "home"))


@pytest.fixture
def connections():
    opened = Connections()
    yield opened
    opened.close_all()
