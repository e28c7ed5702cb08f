"""The shader, in plain torch: the colour of a surface point, from its material and the surroundings.

A hash grid and a first network give the material. A second network says how strongly, and through how much blur, the
point reflects each light, which covers shadows and Fresnel's law. All detail that moves with the eye comes from the
surroundings themselves. Places are in the grid, 0 to 1.

A *carried* shader colours a surface that moves. Its grid holds the material at rest, and every point comes with its
pose: see poses.py.
"""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from nerfkiln.radiance.field import FieldSetup
from nerfkiln.radiance.networks import HARMONICS, HIDDEN, GridShape, HashEncoding, Network, harmonics
from nerfkiln.shading.poses import CUES, Poses
from nerfkiln.shading.surroundings import BLURS, Surroundings

GEOMETRY = 32  # outputs of the first network
MATERIAL = 16  # of those have a meaning: see `Material`
COAT_LEVER = 1.3  # at first. The base outweighs the coat in the normal pass by about this much
SHORTEST_NORMAL = 0.01  # keeps the gradient finite where the normal is yet to be learned
BACK_FACING = 0.3  # a cosine. Shading normals lean past the silhouette, so only beyond this is a sheet seen from behind
FACING_GAIN = 2.0  # brings the cosine to the scale of the other inputs
GRAZING = 0.25  # a cosine, below which a ray is no longer moved all the way to the surface
LARGEST_GAIN = 12.0  # an exponent
OPAQUE_BELOW = 0.1  # a learned transmission is never quite 0, and an opaque point should not pay for a third lobe
FIRST_BEND = 0.7  # a thin wall has 0, and lets a ray straight through. A solid ball of glass has 1.1
DIMMEST_SKY = 1e-3  # keeps a ratio of matte lights finite where the surroundings are black
# Added to the second network's outputs: half matte, with a faint, polished coat. See `Shader.lit`.
FIRST_RESPONSE = (-0.7, -0.7, -0.7, 0.0, -1.0, -1.0, -1.0, -1.0, -3.0, -3.0, -3.0, -3.5, -4.5, -4.5, -4.5, -3.0)


class Material(NamedTuple):
    normal: Tensor  # (n, 3) about unit, as Blender's pass has it: the mean of the base's and the coat's
    height: Tensor  # (n,) above the surface along it, in shells. If carried, it is 1 in a hole and 0 elsewhere
    tilt: Tensor  # (n, 3) from the base's normal to that mean
    lever: Tensor  # (n, 1) the coat's normal lies so many tilts beyond it, less `COAT_LEVER`
    root_albedo: Tensor  # (n, 3)
    transmission: Tensor  # (n, 1) the share of the albedo that is light let through
    root_emission: Tensor  # (n, 3) as far as `points.py` stores it; the glow has the rest
    bend: Tensor  # (n, 1) of that light, less `FIRST_BEND`: see `_transmitted`

    @staticmethod
    def of(geometry: Tensor) -> "Material":
        normal, height, *others = geometry[:, :MATERIAL].split([3, 1] * 4, 1)
        return Material(normal, height[:, 0], *others)


def posed(geometry: Tensor, poses: Poses | None) -> Tensor:
    """(n, MATERIAL) in the world. A carried point learns only how its normal departs from its triangle's, at rest,
    and its albedo from its tint."""
    if poses is None:
        return geometry[:, :MATERIAL]
    bump, height, tilt, lever, albedo, others = geometry[:, :MATERIAL].split([3, 1, 3, 1, 4, 4], 1)
    normal = poses.normals + poses.turned(bump)
    return torch.cat([normal, height, poses.turned(tilt), lever, albedo + poses.tints, others], 1)


class Shader(nn.Module):
    def __init__(
        self, shape: GridShape, shell: float, surroundings: Surroundings, setup: FieldSetup, is_carried: bool = False
    ) -> None:
        super().__init__()
        self.shape, self.shell, self.surroundings, self.is_carried = shape, shell, surroundings, is_carried
        self.encoding = HashEncoding(shape, setup)
        self.material_network = Network([self.encoding.width, HIDDEN, GEOMETRY], setup)
        inputs = GEOMETRY + HARMONICS + CUES * is_carried
        self.response_network = Network([inputs, HIDDEN, HIDDEN, len(FIRST_RESPONSE)], setup)

    @property
    def layers(self) -> list[Tensor]:
        return [*self.material_network.weights, *self.response_network.weights]

    def forward(self, points: Tensor, directions: Tensor, poses: Poses | None = None) -> Tensor:
        """(n, 3) light that leaves (n, 3) points, back along (n, 3) unit directions."""
        geometry = self.geometry(points)
        response = self.response(geometry, directions, poses)
        return self.lit(Material.of(posed(geometry, poses)), response, directions, poses)

    def geometry(self, points: Tensor) -> Tensor:
        return self.material_network(self.encoding(points)).float()

    def settled(self, points: Tensor, directions: Tensor) -> Tensor:
        """Points near the surface, moved along their rays onto it. Seen at a slant, a small error in depth would show
        another part of the texture."""
        material = Material.of(self.geometry(points))
        slope = _dot(_unit(material.normal), directions)
        along = -self.shell * material.height.clamp(-1, 1)[:, None] * slope / (slope**2 + GRAZING**2)
        return points + along * directions

    def response(self, geometry: Tensor, directions: Tensor, poses: Poses | None) -> Tensor:
        """(n, 4, 4) positive gains: see `lit`."""
        normal = _unit(Material.of(posed(geometry.detach(), poses)).normal)
        view = torch.cat([FACING_GAIN * _dot(normal, directions), harmonics(_reflected(directions, normal))[:, 1:]], -1)
        inputs = [geometry, view] if poses is None else [geometry, view, poses.cues]
        raw = self.response_network(torch.cat(inputs, -1)).float() + geometry.new_tensor(FIRST_RESPONSE)
        return (raw + (raw.clamp(-LARGEST_GAIN, LARGEST_GAIN) - raw).detach()).exp().view(-1, 4, 4)

    def lit(self, material: Material, response: Tensor, directions: Tensor, poses: Poses | None) -> Tensor:
        """A base, which is matte, glossy or glass, and may be tinted by the albedo; a coat with its own normal and
        roughness; and what the surroundings do not explain, which is light bounced off the subject, or its glow."""
        matte, tinted, coat, glow = response[..., :3].unbind(1)
        base_odds, coat_odds, white, bounce = response[..., 3:].unbind(1)
        base_blur, coat_blur = ((BLURS - 1) * (odds / (1 + odds))[:, 0] for odds in (base_odds, coat_odds))
        lower, upper = (_unit(material.normal + tilts * material.tilt) for tilts in (-1, COAT_LEVER + material.lever))
        facing = torch.where(_dot(lower, directions) < BACK_FACING, lower, -lower)
        on_base = self.surroundings.light(_reflected(directions, lower), base_blur)
        on_coat = self.surroundings.light(_reflected(directions, upper), coat_blur)
        through = self.surroundings.light(_transmitted(directions, facing, FIRST_BEND + material.bend), base_blur)
        widest = torch.full_like(material.height, BLURS - 1)
        sky = self.surroundings.light(facing, widest)
        if poses is not None:  # the pose knows that light better, and the map says only what a bump does to it
            sky = sky * poses.matte_light / (self.surroundings.light(poses.normals, widest) + DIMMEST_SKY)
        transmitted = ((material.transmission.detach() - OPAQUE_BELOW) / (1 - OPAQUE_BELOW)).clamp(0, 1)
        received = matte * sky + tinted * on_base.lerp(through, transmitted) + bounce
        return (
            material.root_albedo**2 * received
            + white * on_base
            + coat * on_coat
            + glow
            + material.root_emission.detach() ** 2
        )


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def _unit(normal: Tensor) -> Tensor:
    return normal * (_dot(normal, normal) + SHORTEST_NORMAL**2).rsqrt()


def _reflected(directions: Tensor, normal: Tensor) -> Tensor:
    return directions - 2 * _dot(directions, normal) * normal


def _transmitted(directions: Tensor, facing: Tensor, bend: Tensor) -> Tensor:
    """Where rays leave the glass. They turn by Snell's law as they enter, for an IOR whose square is 1 + bend², and by
    as much again as they leave, as in a ball."""
    cosine = -_dot(directions, facing)
    inwards = (bend**2 + cosine**2 + SHORTEST_NORMAL**2).sqrt() - cosine
    return _reflected(-directions, _unit(directions - inwards * facing))
