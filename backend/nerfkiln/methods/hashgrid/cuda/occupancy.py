"""Refreshing the occupancy grid in one kernel."""

import math

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.cuda.driver import Card
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.engine import CudaEngine
from nerfkiln.radiance.occupancy import REFRESH_SLICES, StillOccupancy, threshold_of
from nerfkiln.radiance.recipe import Recipe
from nerfkiln.radiance.representation import RadianceField
from nerfkiln.scene.space import GRID


class CudaOccupancy(StillOccupancy):
    def __init__(self, card: Card, model: RadianceField, candidates: Tensor, recipe: Recipe) -> None:
        super().__init__(model, candidates, recipe)
        self.engine = CudaEngine(card, model.volume)
        self.engine.job.assign(
            occupied=model.volume.occupied,
            candidates=self._cells,
            peaks=self.peaks,
            empty_probe_interval=recipe.empty_probe_interval,
            occupancy_decay=recipe.occupancy_decay,
            peak_ceiling=recipe.occupancy_ceiling * recipe.occupancy_threshold,
        )

    def refresh(self, turn: int, random: np.random.Generator, hit_mask: Tensor) -> int:
        engine, count = self.engine, len(range(turn % REFRESH_SLICES, len(self._cells), REFRESH_SLICES))
        probes = engine.zeros(1, dtype=torch.int64)
        engine.job.assign(
            count=count, counts=probes, hit_mask=hit_mask, threshold=threshold_of(self.peaks, self._recipe)
        )
        # The pattern of turns repeats, and the kernel's number has only 32 bits.
        engine.job.assign(
            turn=turn % (REFRESH_SLICES * self._recipe.empty_probe_interval), seed=int(random.integers(1 << 63))
        )
        with engine.running(marches=False) as run:
            run("refresh_occupancy", math.ceil(count / program.TILE))
        hit_mask[GRID**3 :] = 0
        engine.volume.revision += 1
        return int(probes)
