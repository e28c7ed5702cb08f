"""The training loop: its budget, its saves, and going back when it blows up. The learning is each method's own."""

from nerfkiln.interface import TrainOptions
from nerfkiln.training.budget import Progress
from nerfkiln.training.trainer import Trainer

__all__ = ["Progress", "TrainOptions", "Trainer"]
