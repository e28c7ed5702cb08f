"""Training splats: one view a step, and between bursts a round of growth now and then."""

import math
from dataclasses import asdict, dataclass, replace

import numpy as np

from nerfkiln.core.validation import structure
from nerfkiln.core.view import View
from nerfkiln.interface import Burst, BurstStats, State, TrainingTask
from nerfkiln.methods.splats.growth import regrown
from nerfkiln.methods.splats.lenses import flat_views, lens_of
from nerfkiln.methods.splats.rasteriser import BLOCK, LONGEST_BURST, Shot
from nerfkiln.methods.splats.recipe import Recipe, covered_pixels
from nerfkiln.methods.splats.representation import SplatModel
from nerfkiln.methods.splats.seeding import Corrections
from nerfkiln.methods.splats.table import BLAME, EFFECT, HISTORY_COLUMNS, VARIANCE, grouped, ungrouped
from nerfkiln.radiance.losses import middle_grey
from nerfkiln.splats.formats import MOST_SPLATS
from nerfkiln.splats.harmonics import HIGHEST_DEGREE

# A round of growth is due after this share of the budget, but within these numbers of steps.
_FRACTION_A_ROUND = 0.025
_STEPS_A_ROUND = (32, 400)


@dataclass
class Growth:
    """How far the splats have grown. The names are those in the model file."""

    splats: int  # the budget
    degree: int = 0  # in use. An extended run does not go back to fewer harmonics
    round_step: int = 0  # when the last round was
    round_fraction: float = 0.0
    judged_step: int = 0  # since when the splats' effects have been summed

    def __post_init__(self) -> None:
        if not (0 < self.splats <= MOST_SPLATS and 0 <= self.degree <= HIGHEST_DEGREE):
            raise ValueError("its schedule is out of range")


class SplatLearner:
    longest_burst = LONGEST_BURST

    def __init__(
        self, task: TrainingTask, model: SplatModel, recipe: Recipe, corrections: Corrections, degree: int
    ) -> None:
        """`degree` is that of the harmonics which the model has learned already."""
        self.model, self.recipe, self._task, self._corrections = model, recipe, task, corrections
        self._growth = Growth(recipe.splats, degree)
        self._history = grouped(model.table.groups.new_zeros(model.table.count, HISTORY_COLUMNS))
        self._shots: list[Shot] = []  # one for each view, made when the corrections are final
        self._crowding = 0.0  # see `Recipe.lesson`
        self._covered = len(task.views.colours) / len(task.views.cameras)  # pixels of a view
        if not task.header.space.unbounded:  # otherwise the sky needs splats too
            self._covered = max(covered_pixels(task), 1)

    def aim_at_cycles(self) -> None:
        """From now on, learn to be ray traced, and quickly. Each pixel of the views must be one ray."""
        self.model.table.is_point_sampled = True
        self.recipe = self.recipe.for_cycles()

    def advance(self, burst: Burst) -> BurstStats:
        growth, recipe = self._growth, self.recipe
        self._shots = self._shots or self._study_views()
        if self._is_round_due(burst):
            self._regrow(burst)
        growth.degree = max(growth.degree, min(int(burst.fraction / recipe.fraction_a_degree), recipe.degree))
        shots = [self._shot(step) for step in range(burst.first_step, burst.first_step + burst.steps)]
        lesson = recipe.lesson(burst.fraction, burst.lr_scale, growth.degree, self._crowding)
        seen, squared_error = self.model.rasteriser.take_steps(self.model.table, self._history, shots, lesson)
        self._crowding = seen / (burst.steps * self._covered)
        pixels = sum(shot.lens.width * shot.lens.height for shot in shots)
        return BurstStats(max(seen, burst.steps), squared_error / pixels)  # a budget of samples must run out

    def state(self) -> State:
        history = ungrouped(self._history, self.model.table.count)
        tensors = {"means": history[:, :VARIANCE], "sizes": history[:, VARIANCE:], **vars(self._corrections)}
        return State(asdict(self._growth), tensors)

    def load_state(self, state: State) -> None:
        growth = structure(Growth, state.fields)
        history = self._history.new_empty(self.model.table.count, HISTORY_COLUMNS)
        state.copy_into({"means": history[:, :VARIANCE], "sizes": history[:, VARIANCE:], **vars(self._corrections)})
        history[:, VARIANCE:].clamp_(min=0)
        self._shots = self._shots or self._study_views()
        self._history = grouped(history)
        self._growth = growth
        self.recipe = replace(self.recipe, splats=growth.splats)

    def _study_views(self) -> list[Shot]:
        views, sources = flat_views(self._corrections.applied(self._task).views)
        self.model.rasteriser.study(views)
        gains, offsets = self._corrections.appearances[sources].unbind(1)
        return [
            Shot(
                lens=lens_of(View(camera), self.model.space),
                first_pixel=first,
                gain=tuple((1 / gain).tolist()),
                offset=tuple((-offset / gain).tolist()),
            )
            for camera, first, gain, offset in zip(views.cameras, views.firsts, gains, offsets, strict=True)
        ]

    def _shot(self, step: int) -> Shot:
        """Every view has its turn before any has another. A random background makes the splats learn alpha."""
        epoch, turn = divmod(step, len(self._shots))
        seed = self._task.options.seed
        view = np.random.default_rng([seed, epoch, 0]).permutation(len(self._shots))[turn]
        shot, random = Shot.from_buffer_copy(self._shots[view]), np.random.default_rng([seed, step, 1])
        shot.shift = tuple(random.integers(BLOCK, size=2))
        brightest = 2 * middle_grey(self.model.table.is_linear)
        shot.background = self._task.views.background or tuple(random.uniform(0, brightest, 3))
        return shot

    def _is_round_due(self, burst: Burst) -> bool:
        steps = burst.first_step - self._growth.round_step
        is_time = abs(burst.fraction - self._growth.round_fraction) >= _FRACTION_A_ROUND or steps >= _STEPS_A_ROUND[1]
        return is_time and steps >= _STEPS_A_ROUND[0] and burst.fraction < self.recipe.renew_until

    def _regrow(self, burst: Burst) -> None:
        growth, table = self._growth, self.model.table
        is_judged = burst.first_step - growth.judged_step >= 2 * len(self._shots)  # so a whole epoch lies between
        count = max(self.recipe.count(burst.fraction), min(table.count, growth.splats))
        rows, history = regrown(table.rows(), ungrouped(self._history, table.count), count, self.recipe, is_judged)
        history[:, BLAME] *= math.exp((growth.round_step - burst.first_step) / len(self._shots))
        if is_judged:
            history[:, EFFECT] = 0
            growth.judged_step = burst.first_step
        table.fill(rows)
        self._history = grouped(history)
        growth.round_step = burst.first_step
        growth.round_fraction = burst.fraction
