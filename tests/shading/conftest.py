import pytest

from tests.shading.chrome import write_capture


@pytest.fixture(scope="session")
def folder(tmp_path_factory):
    return write_capture(tmp_path_factory.mktemp("chrome"), exposure=-1.0)
