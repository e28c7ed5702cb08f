"""The light in which a batch captures its assets: a studio's, a random one or a panorama."""

import math
import random
from dataclasses import dataclass
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError

from ..capture.scene.stage import replace_world


@dataclass(frozen=True)
class Sun:
    azimuth: float  # degrees from the front (-Y) towards +X
    elevation: float
    strength: float
    warmth: float = 0.0  # -1 is bluish, 1 orange
    width: float = 25.0  # degrees


# Suns and a sky have no position, so this light suits an asset of any size.
# A white matt surface that faces the key comes to just under 1, and undersides still get a third of that.
_SKY_BELOW = 0.35
_SKY_ABOVE = 0.7
_HORIZON_HEIGHT = 0.3  # the sky blends from the one to the other within this sine of the horizon
_STUDIO = (Sun(-35, 45, 1.3), Sun(150, 25, 0.8))  # a key light from the front left, and a rim light from behind

# Random light varies round the studio's, within ranges that leave no asset black or burnt out.
_RANDOM_SKY = (0.5, 1.0)
_RANDOM_STRENGTHS = (1.6, 0.7)  # of the key and the fill
_WARM_TINT = (0.25, 0, -0.3)  # added to white at a warmth of 1: about that of an evening sun


def relight(scene: Any, settings: dict[str, Any], name: str) -> None:
    """Replace the scene's lights, world and view transform. `name` gives each asset its own random light."""
    for lamp in list(bpy.data.lights):
        bpy.data.lights.remove(lamp)
    view = scene.view_settings
    scene.display_settings.display_device = "sRGB"
    view.view_transform = "Standard"
    view.look = "None"
    view.exposure = 0
    view.gamma = 1
    view.use_curve_mapping = view.use_white_balance = False
    scene.render.engine = "CYCLES"
    scene.cycles.film_exposure = 1
    background = replace_world(scene, "NeRF Kiln light")
    world = scene.world
    background.inputs["Strength"].default_value = settings["strength"]
    if settings["kind"] == "hdri":
        world.node_tree.links.new(_photographed_sky(world.node_tree, settings["hdri"]), background.inputs["Color"])
        return
    world.node_tree.links.new(_graded_sky(world.node_tree), background.inputs["Color"])
    world.cycles.sampling_method = "NONE"  # an importance map is slow to build, and so smooth a sky needs none
    suns = list(_STUDIO)
    if settings["kind"] == "random":
        chance = random.Random(f"{settings['seed']} {name}")
        background.inputs["Strength"].default_value *= chance.uniform(*_RANDOM_SKY)
        suns = [_random_sun(chance, strength) for strength in _RANDOM_STRENGTHS]
    for sun in suns:
        _add_sun(scene, sun, settings["strength"])


def _graded_sky(tree: Any) -> Any:
    """Brighter above than below, which gives metal a horizon to reflect."""
    kinds = ("ShaderNodeTexCoord", "ShaderNodeSeparateXYZ", "ShaderNodeMapRange")
    direction, axes, grade = map(tree.nodes.new, kinds)
    tree.links.new(direction.outputs["Generated"], axes.inputs[0])
    tree.links.new(axes.outputs["Z"], grade.inputs[0])
    ranges = (-_HORIZON_HEIGHT, _HORIZON_HEIGHT, _SKY_BELOW, _SKY_ABOVE)
    for socket, value in zip(grade.inputs[1:5], ranges, strict=True):
        socket.default_value = value
    return grade.outputs[0]


def _photographed_sky(tree: Any, path: str) -> Any:
    texture = tree.nodes.new("ShaderNodeTexEnvironment")
    texture.image = bpy.data.images.load(path)
    if not texture.image.size[0]:
        raise KilnError(f"Blender cannot read {path}. Give an .hdr or .exr panorama.")
    return texture.outputs["Color"]


def _random_sun(chance: random.Random, strength: float) -> Sun:
    return Sun(
        azimuth=chance.uniform(0, 360),
        elevation=chance.uniform(10, 80),
        strength=strength * chance.uniform(0.7, 1.3),
        warmth=chance.uniform(-1, 1),
        width=chance.uniform(3, 40),
    )


def _add_sun(scene: Any, sun: Sun, strength: float) -> None:
    lamp: Any = bpy.data.lights.new("NeRF Kiln sun", "SUN")
    lamp.energy = sun.strength * strength
    lamp.angle = math.radians(sun.width)
    lamp.color = tuple(1 + tint * sun.warmth for tint in _WARM_TINT)
    item = bpy.data.objects.new(lamp.name, lamp)
    item.rotation_euler = (math.radians(90 - sun.elevation), 0, math.radians(sun.azimuth))
    scene.collection.objects.link(item)
