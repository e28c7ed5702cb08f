"""Training a part on a place's true triangles. This needs Warp, so import it only for such a part."""

from nerfkiln.training.blocks.scenery.choice import BlockScenery, SceneryChooser
from nerfkiln.training.blocks.scenery.learner import prepare, scenery_learner
from nerfkiln.training.blocks.scenery.points import gather_points

__all__ = ["BlockScenery", "SceneryChooser", "gather_points", "prepare", "scenery_learner"]
