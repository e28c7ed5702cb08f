import functools

import pytest

from tests.native.builds import BUILDS
from tests.native.rigs import SCENES, Scene


@pytest.fixture(scope="session")
def scene_named(tmp_path_factory):
    """Each is made when it is first asked for."""
    return functools.cache(functools.partial(Scene, tmp_path_factory.mktemp("scenes")))


@pytest.fixture(params=SCENES)
def scene(request, scene_named):
    return scene_named(request.param)


@pytest.fixture(params=BUILDS)
def build(request):
    return BUILDS[request.param]
