"""How stored/ was made. It runs on release 0.1 alone, whose private modules it uses:

    git worktree add ../release d2ab58e
    PYTHONPATH=../release/backend python -m tests.released.make_models [NAME...]

To keep the files small, the grids are smaller than training would choose, and the large arrays lose detail. The
pictures are rendered after that. Names, types and layouts are the release's own.
"""

import lzma
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np

from nerfkiln.training import Trainer, setup
from tests.quality.commands import train
from tests.released.stored_models import (
    PICTURE_SIZES,
    RUNS,
    STORED,
    dataset_of,
    read_model,
    render,
    with_one_held_out_view,
    write_model,
)

SMALL_HASH_GRID = {"table_bits": 10}
SMALL_VOXEL_GRID = {"coarsest": 10, "finest": 18, "rows": 3000}


def train_small(run, dataset, model):
    header, done = setup.Header, Trainer.done.fget

    def small_header(method, shape, *rest):
        smaller = {"voxels": SMALL_VOXEL_GRID, "nerf": {}}.get(method, SMALL_HASH_GRID)
        return header(method, shape | smaller, *rest)

    stops = property(lambda trainer: done(trainer) or trainer.progress.steps == run.stopped_at)
    with mock.patch.object(setup, "Header", small_header), mock.patch.object(Trainer, "done", stops):
        train(dataset, model, *run.flags.split())


def compressible(name, values):
    if name == "training.met":  # the cells that rays met in the last few steps: one in eight is kept
        return values * (np.arange(len(values)) % 8 == 0)
    if values.dtype.kind != "f" or values.size < 1000:
        return values
    if name == "training.peaks":  # up to two million densities, which are only ever compared with a threshold
        return (4.0 ** np.ceil(np.log2(values.clip(min=1)) / 2)).astype(values.dtype)
    if name.startswith("training."):
        return with_bits(values, 2)
    # The fused networks keep every bit, as rounding them to bfloat16 is what sets the builds apart.
    return with_bits(values, 6) if name.startswith("field.") and values.size > 4096 else values


def with_bits(values, bits):
    mantissa, exponent = np.frexp(values.astype(np.float64))
    return np.ldexp(np.round(mantissa * 2**bits) / 2**bits, exponent).astype(values.dtype)


def make(name, folder):
    dataset, model = with_one_held_out_view(dataset_of(name, folder), folder), folder / "model.nerf"
    train_small(RUNS[name], dataset, model)
    header, tensors = read_model(model)
    write_model(model, header, {key: compressible(key, values) for key, values in tensors.items()})
    (STORED / f"{name}.nerf.xz").write_bytes(lzma.compress(model.read_bytes()))
    for size in PICTURE_SIZES:
        shutil.copyfile(render(model, dataset, size, folder), STORED / f"{name}-{size}.png")


if __name__ == "__main__":
    STORED.mkdir(exist_ok=True)
    for name in sys.argv[1:] or RUNS:
        with tempfile.TemporaryDirectory() as scratch:
            make(name, Path(scratch))
