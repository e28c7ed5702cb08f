import pytest

from tests.datasets.readers.samples import Sample


@pytest.fixture
def sample(tmp_path):
    return Sample(tmp_path / "scene")
