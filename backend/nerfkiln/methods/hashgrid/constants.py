"""The constants that fused kernels share with their torch twins, as a C++ header. Each is written in Python alone."""

from nerfkiln.core import colour, regions
from nerfkiln.radiance import encodings, field, losses, networks, occupancy, optimiser, sampling
from nerfkiln.radiance.kernels import levels
from nerfkiln.scene import space, views

_SHARED = {
    colour: "TONE_TOE",
    encodings: "HARMONICS",
    field: "SKY SKY_BOOST SMALLEST_EXPONENT LARGEST_EXPONENT LIGHT_OFFSET",
    levels: "BELOW_ONE Y_PRIME Z_PRIME",
    losses: "ALPHA_WEIGHT",
    networks: "HIDDEN GEOMETRY",
    occupancy: "COARSE SMOKE_ALPHA_MARGIN SMOKE_HEAVIEST_SHARE SMOKE_MARKED_SHARE",
    optimiser: "MEAN_BETA VARIANCE_BETA MUON_ROUNDS MUON_A MUON_B MUON_C MUON_LR_FACTOR MUON_NARROWEST",
    regions: "REGION_COLUMNS",
    sampling: "FARTHEST_T FAR",
    space: "GRID",
    views: "SUPPLIED_COLUMNS",
}


def header() -> str:
    lines = [_declaration(name, getattr(module, name)) for module, names in _SHARED.items() for name in names.split()]
    return "\n".join(["namespace kiln {", *lines, "}", ""])


def _declaration(name: str, value: float) -> str:
    if isinstance(value, float):
        return f"constexpr float {name} = {value!r}f;"
    return f"constexpr {'unsigned' if name.endswith('PRIME') else 'int'} {name} = {value};"
