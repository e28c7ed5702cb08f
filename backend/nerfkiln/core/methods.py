"""The table of methods, for the backend and the add-on alike. A row names its package, and does not import it."""

from dataclasses import dataclass

from nerfkiln.core.errors import KilnError


@dataclass(frozen=True)
class MethodInfo:
    package: str  # holds `METHOD`, a `nerfkiln.interface.Method`
    label: str
    tooltip: str
    options: tuple[str, ...] = ()  # the names that `--option` takes
    needs_times: bool = False  # it learns motion, so every frame must have a time


# A .blend stores a method's place in this table, so new ones go last.
METHODS = {
    "hashgrid": MethodInfo(
        "nerfkiln.methods.hashgrid",
        "Hash Grid",
        "Instant-NGP: by far the fastest, and right for most scenes",
        options=("shading",),
    ),
    "nerf": MethodInfo(
        "nerfkiln.methods.nerf",
        "Original NeRF",
        "The large network of 2020, for comparison. It needs a GPU and hours",
        options=("size", "encoding", "frequencies", "view_dependence", "hierarchy", "skip_empty", "views"),
    ),
    "voxels": MethodInfo("nerfkiln.methods.voxels", "Voxels", "Density and colour kept in a grid, for comparison"),
    "surface": MethodInfo(
        "nerfkiln.methods.surface", "Surface", "Learns one solid surface: slower, and smoother meshes of opaque things"
    ),
    "dynamic": MethodInfo(
        "nerfkiln.methods.dynamic",
        "Moving Scene",
        "Learns an animation, and plays it on the timeline",
        options=("shading",),
        needs_times=True,
    ),
    "splats": MethodInfo(
        "nerfkiln.methods.splats",
        "Gaussian Splats",
        "Learns splats straight from the images. Browsers, game engines and Blender 5.3 can show them",
        options=("splats", "degree", "start", "teacher"),
    ),
}


AUTOMATIC = "auto"  # in place of a name: the backend takes the `usual_method` for the dataset


def usual_method(moves: bool) -> str:
    return "dynamic" if moves else "hashgrid"


def method_info(name: str) -> MethodInfo:
    if name not in METHODS:
        raise KilnError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]
