"""What fuzzing found in model files."""

import json

import numpy as np
import pytest
import safetensors.numpy

from nerfkiln import load_model
from nerfkiln.core.errors import KilnError
from nerfkiln.datasets.readers import read_dataset
from nerfkiln.training import Trainer, TrainOptions
from tests.fuzzing.datasets import STORED
from tests.runs import on_cpu


@pytest.fixture
def path(tmp_path):
    options = TrainOptions(steps=1, method="nerf")
    Trainer(read_dataset(STORED), options, on_cpu("reference")).model.save(tmp_path / "a.nerf")
    return tmp_path / "a.nerf"


def reopened(path, shape=None, gain=1):
    with safetensors.safe_open(path, "numpy") as file:
        fields = json.loads(file.metadata()["nerfkiln"])
    fields["shape"] |= shape or {}
    arrays = safetensors.numpy.load(path.read_bytes())
    arrays |= {name: array * np.float32(gain) for name, array in arrays.items() if name.endswith("weights")}
    path.write_bytes(safetensors.numpy.save(arrays, {"nerfkiln": json.dumps(fields)}))
    return load_model(path, on_cpu("reference"))


def test_a_switch_that_is_a_number_sizes_no_layer(path):
    with pytest.raises(KilnError, match="true or false"):
        reopened(path, shape={"view_dependence": 2**31})


def test_weights_that_overflow_lead_no_sample_out_of_the_grid(path):
    camera = read_dataset(STORED).test[0].camera
    assert reopened(path, gain=1e30).render(camera, antialias=False).rgba.shape == (12, 16, 4)
