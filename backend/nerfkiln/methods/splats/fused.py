"""What the CPU's kernels and the card's have in common. The headers directly in kernels/ are compiled for both."""

import math
from pathlib import Path

import torch
from torch import Tensor

from nerfkiln.compute.structs import Struct, declared, member
from nerfkiln.core import colour, geometry
from nerfkiln.core.errors import KilnError
from nerfkiln.interface import Rendered
from nerfkiln.methods.splats import rasteriser, table
from nerfkiln.methods.splats.rasteriser import Lens, Lesson, Shot
from nerfkiln.methods.splats.table import SplatTable
from nerfkiln.radiance import losses
from nerfkiln.splats import gloss
from nerfkiln.splats.harmonics import FACTORS

FOLDER = Path(__file__).parent / "kernels"
FOOTPRINT_FLOATS = 12
_MOST_ENTRIES = 1 << 27  # a dozen tiles for each splat of the largest cloud
_SHARED = {
    colour: "TONE_TOE",
    geometry: "REGION_COLUMNS",
    gloss: "BLURS GRAZING_SHARPENING MAP_SIZE",
    losses: "TONE_SCALE",
    rasteriser: "BLOCK SSIM_BRIGHTNESS_FLOOR SSIM_CONTRAST_FLOOR MEAN_BETA VARIANCE_BETA LEAST_VARIANCE LONGEST_STEP "
    "LARGEST_HARMONIC LARGEST_SCALE",
    table: "GROUP POSITION SCALE OPACITY ROTATION COLOUR MOST_TERMS LARGEST_LOGIT SHAPE_VALUES MEAN VARIANCE "
    "COLOUR_VARIANCE EFFECT BLAME HISTORY_COLUMNS LEAST_ALPHA MOST_ALPHA LEAST_TRANSMITTANCE "
    "NORMAL BLUR SHARE GLOSS_VARIANCE",
}


@declared
class Splats(Struct):
    """A `SplatTable`, as one picture shows it."""

    values = member("float*")
    groups = member("int")
    columns = member("int")
    terms = member("int")  # that are in use
    is_linear = member("bool")
    is_antialiased = member("bool")
    filter_variance = member("float")
    gloss = member("int")  # its first column
    surroundings = member("const float*")  # null, if there is no gloss
    regions = member("const float*")
    region_count = member("int")

    @staticmethod
    def of(splats: SplatTable, terms: int, regions: Tensor | None = None) -> "Splats":
        groups, columns, _ = splats.groups.shape
        return Splats(
            splats.groups.device,
            values=splats.groups,
            groups=groups,
            columns=columns,
            terms=min(terms, splats.terms),
            is_linear=splats.is_linear,
            is_antialiased=splats.is_antialiased,
            filter_variance=splats.filter_variance,
            gloss=splats.gloss_column,
            surroundings=splats.surroundings,
            regions=regions,
            region_count=0 if regions is None else len(regions),
        )


@declared
class Truth(Struct):
    """Of `TrainingViews`."""

    colours = member("const void*")
    is_half = member("bool")
    usable = member("const u8*")


class SplatJob(Struct):
    """An *entry* is one splat in one tile's list."""

    splats = member(Splats)
    footprints = member("float*")  # (splats, FOOTPRINT_FLOATS)
    capacity = member("i64")  # entries

    # A picture
    rgba = member("float*")
    depths = member("float*")
    surfaces = member("float*")

    # A step
    lesson = member(Lesson)
    truth = member(Truth)
    history = member("float*")

    def new_picture(self, lens: Lens, device: torch.device) -> Rendered:
        """It is clear, since a tile with no splats is never drawn."""
        pixels = lens.width * lens.height
        rgba, depths, surfaces = (torch.zeros(shape, device=device) for shape in ((pixels, 4), (pixels,), (pixels,)))
        self.assign(rgba=rgba, depths=depths, surfaces=surfaces)
        return Rendered(rgba, depths, surfaces)


def tile_count(shot: Shot, tile: int) -> int:
    """Of `tile` pixels along a side."""
    return math.ceil((shot.lens.width + shot.shift[0]) / tile) * math.ceil((shot.lens.height + shot.shift[1]) / tile)


def more_entries(needed: int, capacity: int) -> int:
    """The capacity to try, after a picture has asked for at least `needed`."""
    if needed > _MOST_ENTRIES:
        raise KilnError("Too many splats cover too much of this picture. Move the camera back, or render it smaller.")
    return min(2 * max(needed, capacity), _MOST_ENTRIES)


def constants(**own: int) -> str:
    """Those that the kernels share with their twin, and a program's `own`, as C++."""
    values = {name: getattr(module, name) for module, names in _SHARED.items() for name in names.split()}
    values |= {"LEAST_LEVEL": math.log2(table.LEAST_ALPHA), "FOOTPRINT_FLOATS": FOOTPRINT_FLOATS, **own}
    lines = [f"constexpr {type(value).__name__} {name} = {value!r};" for name, value in values.items()]
    factors = ", ".join(f"{factor}f" for factor in FACTORS)  # a macro, since a card cannot read the host's arrays
    return "\n".join([f"#define HARMONIC_FACTORS {{{factors}}}", "namespace kiln {", *lines, "}", ""])
