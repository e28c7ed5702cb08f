"""What a method supplies. Training, saving, previews and exports are the same for all."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from nerfkiln.fields.field import Field, Setting
from nerfkiln.model.recipe import Plan, Recipe, default_recipe
from nerfkiln.rendering.tracing import Sampler, Traced, march_occupied
from nerfkiln.rendering.volume import Volume


@dataclass(frozen=True)
class Method:
    summary: str
    shape: Callable[[Plan], dict[str, Any]]  # the field's own sizes, as JSON; saved in the model
    build: Callable[[dict[str, Any], Setting], Field]  # raises ValueError or TypeError for a shape it cannot take
    recipe: Callable[[Plan], Recipe] = default_recipe
    sampler: Sampler = march_occupied
    losses: Callable[[Any, Traced], Tensor] | None = None  # of the field, beside the picture's; a mean over the rays
    # Once, when `occupied` holds what the silhouettes leave. It also gets the (views, 3) cameras in model space.
    begin: Callable[[Volume, Tensor], None] | None = None
    # Gets the field and the spent share of the budget. True says that the tables' rows have changed their meaning.
    after_step: Callable[[Any, float], bool | None] | None = None
    options: tuple[str, ...] = ()  # the names that `Plan.options` may hold
    check: Callable[[dict[str, str]], object] | None = None  # raises KilnError for their values, before any work
    needs_times: bool = False
    fused: bool = False  # whether `fused` implements it
