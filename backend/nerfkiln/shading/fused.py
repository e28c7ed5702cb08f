"""What the CPU's kernels and the card's have in common. The headers directly in kernels/ are compiled for both."""

from pathlib import Path
from typing import Any

from nerfkiln.compute.structs import Struct, declared, member
from nerfkiln.methods.hashgrid.design import LEVELS
from nerfkiln.shading import shader
from nerfkiln.shading.points import EMISSION_STEPS, PLACE_STEPS
from nerfkiln.shading.recipe import RUN, ShadingRecipe
from nerfkiln.shading.surroundings import BLURS, Surroundings

FOLDER = Path(__file__).parent / "kernels"
_OF_THE_SHADER = (
    "GEOMETRY HIDDEN MATERIAL COAT_LEVER SHORTEST_NORMAL BACK_FACING FACING_GAIN GRAZING LARGEST_GAIN FIRST_RESPONSE"
)
CONSTANTS: dict[str, Any] = {
    **{name: getattr(shader, name) for name in _OF_THE_SHADER.split()},
    "LEVELS": LEVELS,
    "COLOUR_OUTPUTS": len(shader.FIRST_RESPONSE),
    "BLURS": BLURS,
    "PLACE_STEPS": PLACE_STEPS,
    "EMISSION_STEPS": EMISSION_STEPS,
    "RUN": RUN,
}


@declared
class LightMaps(Struct):
    texels = member("const u16*")
    layout = member("const int*")

    @staticmethod
    def of(surroundings: Surroundings) -> "LightMaps":
        return LightMaps(surroundings.texels.device, texels=surroundings.texels, layout=surroundings.layout)


@declared
class ShadingLoss(Struct):
    """A member that has a namesake in `ShadingRecipe` is described there."""

    is_two_sided = member("bool")
    pass_weight = member("float")
    pass_delta = member("float")
    height_weight = member("float")
    tilt_prior = member("float")
    steering = member("float")
    steering_limit = member("float")
    light_shares = member("float", LEVELS)

    @staticmethod
    def of(recipe: ShadingRecipe, is_two_sided: bool) -> "ShadingLoss":
        values = {name: value for name, value in vars(recipe).items() if name in ShadingLoss.members}
        return ShadingLoss(is_two_sided=is_two_sided, **values)
