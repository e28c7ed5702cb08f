"""The gloss of `nerfkiln.splats.gloss` in ordinary Blender data: two attributes, a packed image and material nodes."""

from typing import Any

import bpy
import numpy as np

from nerfkiln.splats.gloss import BLURS, GRAZING_SHARPENING, MAP_SIZE, Gloss

from .formulas import Formulas

# On each point. A graphics card gives a material few attributes, so the normal's length is 1 more than the blur.
NORMAL, SHARE = "gloss_normal", "gloss_share"
_MAPS = 2 * BLURS  # one above another in the image


def attributes(gloss: Gloss) -> dict[str, np.ndarray]:
    return {NORMAL: gloss.normals * (1 + gloss.blurs[:, None]), SHARE: gloss.shares}


def surroundings_image(gloss: Gloss, name: str) -> Any:
    image: Any = bpy.data.images.new(f"{name} Surroundings", MAP_SIZE, _MAPS * MAP_SIZE, float_buffer=True)
    image.colorspace_settings.is_data = True  # It holds ratios of light.
    light = gloss.surroundings.reshape(-1, 3)
    image.pixels.foreach_set(np.column_stack([light, np.ones(len(light), np.float32)]).ravel())
    image.pack()
    return image


def factors(graph: Formulas, direction: Any, shares: Any, image: Any) -> Any:
    """Of the splat's red, green and blue, for a ray along the unit `direction` within the object."""
    normal = graph.attribute(NORMAL)
    x, y, z = graph.components(graph.vector("REFLECT", direction, normal))
    shrink = graph.scalar("INVERSE_SQRT", graph.scalar("ADD", graph.scalar("ABSOLUTE", z), 1))
    cosine = graph.scalar("ABSOLUTE", graph.vector("DOT_PRODUCT", direction, graph.vector("NORMALIZE", normal)))
    grazing_blur = graph.scalar("SUBTRACT", graph.vector("LENGTH", normal), 1 + GRAZING_SHARPENING)
    blur = graph.scalar("MAXIMUM", graph.scalar("MULTIPLY_ADD", cosine, GRAZING_SHARPENING, grazing_blur), 0)
    sharper = graph.scalar("MINIMUM", graph.scalar("FLOOR", blur), BLURS - 2)
    first_map = graph.scalar("MULTIPLY_ADD", sharper, 2, graph.scalar("LESS_THAN", z, 0))
    across, up = (graph.scalar("MULTIPLY_ADD", each, shrink, 1) for each in (x, y))
    place = graph.vector("MULTIPLY", graph.node("ShaderNodeCombineXYZ", {0: across, 1: up})[0], (MAP_SIZE - 1) / 2)
    cell = graph.vector("FLOOR", place)
    rightwards, upwards, _ = graph.components(graph.vector("SUBTRACT", place, cell))
    corner = graph.vector("MULTIPLY_ADD", first_map, (0, MAP_SIZE, 0), cell)

    # Left to interpolate, EEVEE would take smaller copies of the image, in which the maps run together.
    def texel(column: int, row: int) -> Any:
        width, height = image.size
        middle = ((column + 0.5) / width, (row + 0.5) / height, 0)
        uv = graph.vector("MULTIPLY_ADD", corner, (1 / width, 1 / height, 0), middle)
        return graph.node("ShaderNodeTexImage", {0: uv}, image=image, extension="EXTEND", interpolation="Closest")[0]

    def between(first: Any, second: Any, share: Any) -> Any:
        return graph.vector("MULTIPLY_ADD", graph.vector("SUBTRACT", second, first), share, first)

    def look_up(row: int) -> Any:
        lower, upper = (between(texel(0, at), texel(1, at), rightwards) for at in (row, row + 1))
        return between(lower, upper, upwards)

    light = between(look_up(0), look_up(2 * MAP_SIZE), graph.scalar("SUBTRACT", blur, sharper))
    return graph.vector("MULTIPLY_ADD", shares, graph.vector("SUBTRACT", light, 1.0), 1.0)
