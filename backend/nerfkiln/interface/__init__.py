"""What a method supplies. Training, saving, previews and exports know a method through this package alone."""

from nerfkiln.interface.method import Burst, BurstStats, Implementation, Learner, Method, TrainingTask
from nerfkiln.interface.options import TrainOptions
from nerfkiln.interface.representation import (
    Cells,
    DensityField,
    Header,
    RayCaster,
    RayTrace,
    Rendered,
    Representation,
    State,
)

__all__ = [
    "Burst",
    "BurstStats",
    "Cells",
    "DensityField",
    "Header",
    "Implementation",
    "Learner",
    "Method",
    "RayCaster",
    "RayTrace",
    "Rendered",
    "Representation",
    "State",
    "TrainOptions",
    "TrainingTask",
]
