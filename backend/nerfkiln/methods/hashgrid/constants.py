"""What the fused kernels share with each other and with their torch twins. Each is written in Python alone."""

from nerfkiln.compute.structs import Struct, member
from nerfkiln.core import colour, geometry
from nerfkiln.radiance import field, losses, networks, occupancy, optimiser, sampling
from nerfkiln.radiance.kernels import reference
from nerfkiln.scene import space, views

LAYERS = 5  # two for density, and three for colour
_SHARED = {
    colour: "TONE_TOE",
    field: "SKY SKY_BOOST SMALLEST_EXPONENT LARGEST_EXPONENT LIGHT_OFFSET",
    reference: "BELOW_ONE NO_AXIS Y_PRIME Z_PRIME",
    losses: "ALPHA_WEIGHT TONE_SCALE LIGHT_ERROR_LIMIT REVIVED_ALPHA REVIVED_THICKNESS",
    networks: "HARMONICS HIDDEN GEOMETRY",
    occupancy: "COARSE REFRESH_SLICES HIT_PEAK SMOKE_ALPHA_MARGIN SMOKE_HEAVIEST_SHARE SMOKE_MARKED_SHARE",
    optimiser: "MEAN_BETA VARIANCE_BETA MUON_ROUNDS MUON_A MUON_B MUON_C MUON_LR_FACTOR MUON_NARROWEST",
    geometry: "REGION_COLUMNS",
    sampling: "FARTHEST_T FAR",
    space: "GRID",
    views: "SUPPLIED_COLUMNS",
}
# Shortcuts that every fused back end takes, and its twin does not.
_FUSED = {
    "THICKEST": 30.0,  # optical thickness: a sample is opaque long before this, and more would only swell its gradient
    "NEGLIGIBLE_GRADIENT": 1e-15,  # the square of a smaller one is lost below the optimisers' floor
    "INVISIBLE_ALPHA": 1e-3,  # alpha; a ray with less is drawn as clear
    "LIGHTEST_RUN": 1e-12,  # weight; a run of samples with less has no mean to take a colour from
}
_STILL = {"MOVING": 0}  # methods/dynamic sets it, and defines the functions that the kernels then call


def render_shortcuts(drawn: field.Field) -> dict[str, float]:
    """Fields of a Job. Planes hold finer detail than volumes do, which a long run of samples would blur."""
    encoding = drawn.get_submodule("encoding")
    assert isinstance(encoding, networks.HashEncoding)
    has_planes = any(level.flat_axis != reference.NO_AXIS for level in encoding.levels)
    return {"shading_roulette": 0.01, "clear": 0.005, "run_weight": 0.15 if has_planes else 0.4, "run_reach": 3.0}


class OptimiserJob(Struct):
    """The members that any update has: the state of `Optimiser`, and its `Rates`."""

    table_variance = member("float*")  # (entries,)
    weight_means = member("float*", LAYERS)
    weight_variances = member("float*", LAYERS)
    table_lr = member("float")
    table_beta = member("float")
    table_clip = member("float")
    table_decay = member("float")
    network_lr = member("float")
    network_decay = member("float")


def header(**own: float | tuple[float, ...]) -> str:
    """The constants as C++, with a program's `own`, which win."""
    shared = {name: getattr(module, name) for module, names in _SHARED.items() for name in names.split()}
    shared |= {f"SH_{index}": scale for index, scale in enumerate(networks.HARMONIC_SCALES)}
    lines = [_declaration(name, value) for name, value in (shared | _FUSED | _STILL | own).items()]
    return "\n".join(["namespace kiln {", *lines, "}", ""])


def _declaration(name: str, value: float | tuple[float, ...]) -> str:
    if isinstance(value, tuple):
        return f"constexpr float {name}[] = {{{', '.join(map(repr, value))}}};"
    if isinstance(value, float):
        return f"constexpr float {name} = {value!r}f;"
    return f"constexpr {'unsigned' if name.endswith('PRIME') else 'int'} {name} = {value};"
