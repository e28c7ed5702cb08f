"""The backend's methods, as the panel offers them. Its own table cannot be imported without torch."""

from typing import NamedTuple


class Choice(NamedTuple):
    label: str
    tooltip: str
    needs_times: bool = False


# A .blend stores the place in this table, so new ones go last.
METHODS = {
    "hashgrid": Choice("Hash Grid", "Instant-NGP: by far the fastest, and right for most scenes"),
    "nerf": Choice("Original NeRF", "The large network of 2020, for comparison. It needs a GPU and hours"),
    "voxels": Choice("Voxels", "Density and colour kept in a grid, for comparison"),
    "surface": Choice("Surface", "Learns one solid surface: slower, and smoother meshes of opaque things"),
    "dynamic": Choice("Moving Scene", "Learns an animation, and plays it on the timeline", needs_times=True),
}
