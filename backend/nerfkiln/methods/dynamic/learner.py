"""Learning an animation from its middle outwards, where nothing but the pictures tells of its motion.

A point is drawn to its place at rest only from nearby. So the first steps see only a short *window* of time, in which
little moves. The window then widens, and each moment that enters it starts from the offsets of its neighbour.
"""

from nerfkiln.interface import Burst, BurstStats
from nerfkiln.methods.dynamic.design import MovingRecipe
from nerfkiln.methods.dynamic.field import MovingField
from nerfkiln.radiance.learner import RadianceLearner
from nerfkiln.scene.ties import REST_TIME

_STEPS_A_WIDENING = 16
_FIRST_VIEWS = 16
_RIM = 0.08  # of the animation: views this near the window's ends are the newest, and are drawn twice as often
_LAST_WIDENING = 1.2  # times `widen_until`. From then on the error map is refilled only when it is due


class MovingLearner(RadianceLearner):
    def advance(self, burst: Burst) -> BurstStats:
        train, field = self.train, self.model.volume.field
        assert isinstance(field, MovingField) and isinstance(train.recipe, MovingRecipe)
        if train.recipe.widen_until and train.ties is None:
            self._widen(field, float(field.progress) / train.recipe.widen_until, burst.first_step)
        return super().advance(burst)

    def _widen(self, field: MovingField, share: float, step: int) -> None:
        times, error_map = self.train.cameras.times, self.train.error_map
        is_due = step % _STEPS_A_WIDENING == 0 and share < _LAST_WIDENING
        if is_due:
            self._schedule.next_deal = 0
        error_map.view_shares = None
        if share < 1:
            away = (times - REST_TIME).abs()
            reach = away.kthvalue(min(_FIRST_VIEWS, len(away))).values.lerp(away.max(), share)
            error_map.view_shares = (away <= reach) * (1 + (away > reach - _RIM))
            if is_due:
                field.offsets.hold_beyond(*map(float, times[away <= reach].aminmax()))
