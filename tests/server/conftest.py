"""The real server, through the add-on's own end of the link."""

import pytest

from blender_addon.link.connection import Connections
from tests.server.serving import BACKEND


@pytest.fixture(scope="module")
def connections(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("NERFKILN_HOME", str(tmp_path_factory.mktemp("home")))
        patch.delenv("GLIBC_TUNABLES", raising=False)  # build.py's keep freed memory, in which a leak could hide
        opened = Connections()
        yield opened
        opened.close_all()


@pytest.fixture
def link(connections):
    return connections.connect(BACKEND)
