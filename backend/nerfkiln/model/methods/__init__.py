"""The table of methods."""

from nerfkiln.core.errors import KilnError
from nerfkiln.model.methods import dynamic, hashgrid, nerf, surface, voxels
from nerfkiln.model.methods.method import Method

METHODS: dict[str, Method] = {
    "hashgrid": hashgrid.METHOD,
    "nerf": nerf.METHOD,
    "voxels": voxels.METHOD,
    "surface": surface.METHOD,
    "dynamic": dynamic.METHOD,
}


def find_method(name: str) -> Method:
    if name not in METHODS:
        raise KilnError(f"There is no method {name!r}. Choose from {', '.join(METHODS)}.")
    return METHODS[name]
