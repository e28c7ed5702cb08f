import pytest

from nerfkiln.devices import choose_runtime


@pytest.fixture(scope="session")
def runtime():
    return choose_runtime("cpu", threads=1)
