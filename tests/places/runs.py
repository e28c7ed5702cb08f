"""Short runs in blocks, and looking into what they stored."""

import contextlib

import numpy as np
import safetensors.numpy

from nerfkiln import load_model, read_dataset
from nerfkiln.training import TrainOptions
from nerfkiln.training.choice import start_training
from tests.places.street import BLOCK_SIZE
from tests.runs import finish, on_cpu

SHORT = 100  # steps: every part gets its fewest


def start(folder, path, resume=False, crew=None, **options):
    options = TrainOptions(**({} if resume else {"block_size": BLOCK_SIZE}) | options)
    return start_training(read_dataset(folder), options, on_cpu(), path, resume, lambda text: None, crew)


def train(folder, path, **options):
    with contextlib.closing(start(folder, path, **options)) as trainer:
        finish(trainer).save(path)
    return path


def opened(path):
    return load_model(path, on_cpu())


def blocks_of(path):
    return opened(path).representation.layout.blocks


def tensors_of(path):
    return {name: array.tobytes() for name, array in safetensors.numpy.load_file(path).items()}


def psnr(one, other):
    return -10 * np.log10(np.square(one - other).mean() + 1e-12)
