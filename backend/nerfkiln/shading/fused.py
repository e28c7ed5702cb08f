"""What the CPU's kernels and the card's have in common. The headers directly in kernels/ are compiled for both."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from nerfkiln.compute.structs import Struct, declared, member
from nerfkiln.methods.hashgrid.design import LEVELS
from nerfkiln.radiance.networks import HARMONICS
from nerfkiln.shading import shader
from nerfkiln.shading.points import EMISSION_STEPS, HAS_TILT, PLACE_STEPS
from nerfkiln.shading.poses import CUES, POSE_ROWS
from nerfkiln.shading.recipe import RUN, ShadingRecipe
from nerfkiln.shading.surroundings import BLURS, Surroundings

FOLDER = Path(__file__).parent / "kernels"
_OF_THE_SHADER = """
    GEOMETRY HIDDEN MATERIAL COAT_LEVER SHORTEST_NORMAL BACK_FACING FACING_GAIN GRAZING LARGEST_GAIN OPAQUE_BELOW
    FIRST_BEND DIMMEST_SKY FIRST_RESPONSE
"""
_CONSTANTS: dict[str, Any] = {
    **{name: getattr(shader, name) for name in _OF_THE_SHADER.split()},
    "LEVELS": LEVELS,
    "COLOUR_OUTPUTS": len(shader.FIRST_RESPONSE),
    "BLURS": BLURS,
    "PLACE_STEPS": PLACE_STEPS,
    "EMISSION_STEPS": EMISSION_STEPS,
    "HAS_TILT": HAS_TILT,
    "RUN": RUN,
    "CUES": CUES,
}


def shader_constants(is_carried: bool) -> dict[str, Any]:
    """The networks' headers call all that the second takes beside the first's outputs HARMONICS. Cues come last."""
    return _CONSTANTS | {"IS_CARRIED": int(is_carried), "HARMONICS": HARMONICS + CUES * is_carried}


@declared
class LightMaps(Struct):
    texels = member("const u16*")
    layout = member("const int*")

    @staticmethod
    def of(surroundings: Surroundings) -> "LightMaps":
        return LightMaps(surroundings.texels.device, texels=surroundings.texels, layout=surroundings.layout)


class ShadeMembers:
    """Of any job that colours points."""

    maps = member(LightMaps)
    shell = member("float")
    settle = member("bool")
    count = member("i64")
    points = member("const float*")  # (count, 3)
    directions = member("const float*")  # (count, 3) unit
    poses = member("const u16*")  # (count, POSE_ROWS, 4) if they are carried
    colours = member("float*")  # (count, 4)
    materials = member("float*")  # (count, MATERIAL), or null


class FusedShading(ABC):
    """`twin.TorchShading` describes its members."""

    _shader: shader.Shader

    def colours(self, points: Tensor, directions: Tensor, settle: bool, poses: Tensor | None = None) -> Tensor:
        return self._shade(points, directions, settle, checked_poses(self._shader, points, poses), None)[:, :3]

    def materials(self, points: Tensor) -> shader.Material:
        materials = points.new_empty(len(points), shader.MATERIAL)
        poses = points.new_zeros(len(points), POSE_ROWS, 4, dtype=torch.float16) if self._shader.is_carried else None
        self._shade(points, points.new_zeros(points.shape), False, poses, materials)
        return shader.Material.of(materials)

    @abstractmethod
    def _shade(
        self, points: Tensor, directions: Tensor, settle: bool, poses: Tensor | None, materials: Tensor | None
    ) -> Tensor:
        """(n, 4) colours. It fills `materials` too."""


def checked_poses(of: shader.Shader, points: Tensor, poses: Tensor | None) -> Tensor | None:
    """A kernel's bad access would end the process."""
    if (None if poses is None else poses.shape) != ((len(points), POSE_ROWS, 4) if of.is_carried else None):
        raise TypeError("a carried shader takes a pose for each point, and no other takes any")
    return None if poses is None else poses.contiguous()


@declared
class ShadingLoss(Struct):
    """A member that has a namesake in `ShadingRecipe` is described there."""

    is_two_sided = member("bool")
    pass_weight = member("float")
    pass_delta = member("float")
    hue_boost = member("float")
    hue_delta = member("float")
    height_weight = member("float")
    tilt_prior = member("float")
    steering = member("float")
    steering_limit = member("float")
    light_shares = member("float", LEVELS)
    glass_light_shares = member("float", LEVELS)

    @staticmethod
    def of(recipe: ShadingRecipe, is_two_sided: bool) -> "ShadingLoss":
        values = {name: value for name, value in vars(recipe).items() if name in ShadingLoss.members}
        return ShadingLoss(is_two_sided=is_two_sided, **values)
