"""Light that suits any asset. Suns and a sky have no position, so its size does not matter."""

import math
import random
from dataclasses import dataclass
from typing import Any

import bpy

from nerfkiln.core.errors import KilnError


@dataclass(frozen=True)
class Sun:
    azimuth: float  # degrees from the front (-Y) towards +X
    elevation: float
    strength: float
    warmth: float = 0.0  # -1 is bluish, 1 orange
    width: float = 25.0  # degrees


# A white matt surface that faces the key comes to just under 1, and undersides still get a third of that.
_SKY_BELOW, _SKY_ABOVE = 0.35, 0.7
_STUDIO = (Sun(-35, 45, 1.3), Sun(150, 25, 0.8))


def light(scene: Any, settings: dict[str, Any], name: str) -> None:
    """Replace the scene's lights, world and view transform. `name` gives each asset its own random light."""
    for lamp in list(bpy.data.lights):
        bpy.data.lights.remove(lamp)
    _show_plainly(scene)
    world = scene.world = bpy.data.worlds.new("NeRF Kiln light")
    if bpy.app.version < (5, 0):
        world.use_nodes = True
    background = world.node_tree.nodes["Background"]
    background.inputs["Strength"].default_value = settings["strength"]
    if settings["kind"] == "hdri":
        world.node_tree.links.new(_photographed_sky(world.node_tree, settings["hdri"]), background.inputs["Color"])
        return
    world.node_tree.links.new(_graded_sky(world.node_tree), background.inputs["Color"])
    world.cycles.sampling_method = "NONE"  # so even a sky needs no importance map, which is slow to build
    suns = _STUDIO
    if settings["kind"] == "random":
        chance = random.Random(f"{settings['seed']} {name}")
        background.inputs["Strength"].default_value *= chance.uniform(0.5, 1.0)
        suns = tuple(_random_sun(chance, strength) for strength in (1.6, 0.7))  # type: ignore[assignment]
    for sun in suns:
        _add_sun(scene, sun, settings["strength"])


def _show_plainly(scene: Any) -> None:
    view = scene.view_settings
    scene.display_settings.display_device = "sRGB"
    view.view_transform, view.look, view.exposure, view.gamma = "Standard", "None", 0, 1
    view.use_curve_mapping = view.use_white_balance = False
    scene.render.engine, scene.cycles.film_exposure = "CYCLES", 1


def _graded_sky(tree: Any) -> Any:
    """Brighter above than below, which gives metal a horizon to reflect."""
    kinds = ("ShaderNodeTexCoord", "ShaderNodeSeparateXYZ", "ShaderNodeMapRange")
    direction, axes, grade = map(tree.nodes.new, kinds)
    tree.links.new(direction.outputs["Generated"], axes.inputs[0])
    tree.links.new(axes.outputs["Z"], grade.inputs[0])
    for socket, value in zip(grade.inputs[1:5], (-0.3, 0.3, _SKY_BELOW, _SKY_ABOVE), strict=True):
        socket.default_value = value
    return grade.outputs[0]


def _photographed_sky(tree: Any, path: str) -> Any:
    texture = tree.nodes.new("ShaderNodeTexEnvironment")
    texture.image = bpy.data.images.load(path)
    if not texture.image.size[0]:
        raise KilnError(f"Blender cannot read {path}. Give an .hdr or .exr panorama.")
    return texture.outputs["Color"]


def _random_sun(chance: random.Random, strength: float) -> Sun:
    draw = chance.uniform
    return Sun(draw(0, 360), draw(10, 80), strength * draw(0.7, 1.3), draw(-1, 1), draw(3, 40))


def _add_sun(scene: Any, sun: Sun, strength: float) -> None:
    lamp: Any = bpy.data.lights.new("NeRF Kiln sun", "SUN")
    lamp.energy, lamp.angle = sun.strength * strength, math.radians(sun.width)
    lamp.color = (1 + 0.25 * sun.warmth, 1, 1 - 0.3 * sun.warmth)
    item = bpy.data.objects.new(lamp.name, lamp)
    item.rotation_euler = (math.radians(90 - sun.elevation), 0, math.radians(sun.azimuth))
    scene.collection.objects.link(item)
