"""Training the shader of a block's true triangles, and beside it the field of whatever is loose."""

from nerfkiln.carrying.learner import prepare_carried
from nerfkiln.compute.runtime import Runtime
from nerfkiln.compute.warp import wp
from nerfkiln.interface import Learner
from nerfkiln.radiance.kernels import kernels_for
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.scenery import PREFIX, WithScenery, kernels
from nerfkiln.shading.learner import ShadedLearner
from nerfkiln.training.blocks.recipes import SceneryRecipe
from nerfkiln.training.blocks.scenery.points import Shown

_STEPS = 3  # of the shader, that take about as long as one of a field and its own shader


def prepare(runtime: Runtime) -> None:
    """Compile all that it needs."""
    prepare_carried(runtime)
    wp.load_module(kernels, device="cpu")


def scenery_learner(
    model: WithScenery,
    shown: Shown,
    recipe: SceneryRecipe,
    inner: Learner | None,
    share: float,
    runtime: Runtime,
    seed: int,
) -> Learner:
    """`inner` learns what is loose, in that share of the time."""
    rates = recipe.shading_of(model.shader.shape, shown.noise)
    optimiser = Optimiser(model.shader, kernels_for(runtime), rates)
    model.kernels.begin(shown.points, optimiser, rates, seed, shown.poses)
    steps = max(round(_STEPS * (1 / share - 1)), 1) if inner else _STEPS
    return ShadedLearner(inner, model, optimiser, rates, steps, PREFIX)
