import pytest

from blender_addon.link import connections


@pytest.fixture(autouse=True)
def _scratch_home(tmp_path, monkeypatch):
    monkeypatch.setenv("NERFKILN_HOME", str(tmp_path / "home"))
    yield
    connections.close_all()
