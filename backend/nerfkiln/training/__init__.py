"""The training loop, its losses, metrics and checkpoints."""

from nerfkiln.training.clock import Progress
from nerfkiln.training.options import TrainOptions
from nerfkiln.training.trainer import Trainer

__all__ = ["Progress", "TrainOptions", "Trainer"]
