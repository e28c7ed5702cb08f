import pytest

from tests.places.runs import train
from tests.places.street import write_street


@pytest.fixture(scope="session")
def street(tmp_path_factory):
    return write_street(tmp_path_factory.mktemp("street") / "dataset")


@pytest.fixture(scope="session")
def street_model(street):
    """The file of three blocks."""
    return train(street, street.parent / "street.nerf", steps=400)
