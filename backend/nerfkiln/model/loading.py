"""From a file to a model. No size that the file declares is trusted until its tensors bear it out."""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch

from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError
from nerfkiln.kernels.lattice import GRID
from nerfkiln.model.files import ModelFile, damaged, read_model_file
from nerfkiln.model.methods import METHODS
from nerfkiln.model.model import Model

_NO_MEMORY = Runtime(torch.device("meta"), "reference", 1)


def read_model(path: Path, runtime: Callable[[], Runtime]) -> Model:
    file = read_model_file(path)
    return restore_model(path, file, runtime())


def restore_model(path: Path, file: ModelFile, runtime: Runtime) -> Model:
    if file.header.method not in METHODS:
        raise KilnError(f"The model {path} uses the method {file.header.method!r:.60}. Update NeRF Kiln to open it.")
    stored = {name.removeprefix("field."): array for name, array in file.arrays.items() if name.startswith("field.")}
    try:
        expected = Model.untrained(file.header, file.step, _NO_MEMORY).volume.field.state_dict()
        if {name: array.shape for name, array in stored.items()} != {k: tuple(v.shape) for k, v in expected.items()}:
            raise ValueError("its tensors do not have the shapes that its header states")
        occupied = np.unpackbits(file.arrays["occupied"]).astype(bool).reshape(GRID, GRID, GRID)
        model = Model.untrained(file.header, file.step, runtime)
        model.volume.field.load_state_dict({name: torch.from_numpy(array) for name, array in stored.items()})
    except (ValueError, TypeError, KeyError) as error:
        raise damaged(path, error) from error
    model.volume.occupied.copy_(torch.from_numpy(occupied))
    return model
