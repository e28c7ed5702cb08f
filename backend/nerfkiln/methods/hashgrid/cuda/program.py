"""The kernels' source, and the sizes on which it and Python must agree. Python writes those into generated.h."""

import enum
import functools
from collections.abc import Iterable
from pathlib import Path

from nerfkiln.compute.cuda.nvrtc import Source
from nerfkiln.compute.structs import declarations
from nerfkiln.methods.hashgrid import constants
from nerfkiln.methods.hashgrid.cuda.job import GridJob, Job

_FOLDER = Path(__file__).parent / "kernels"

WARP = 32  # lanes
TILE = 16  # rows and columns of the tensor cores' matrices
LINE = 4  # entries of the table that share a flag: their gradients are 64 bytes, which memory moves as one
SPAN = 4 * WARP  # flags that a warp reads at once
PATCH_WIDTH, PATCH_HEIGHT = 8, 4  # the pixels that a warp renders together: their rays meet the same cells
MOST_THIN_SAMPLES = 1024  # samples of one ray that can be marked as smoke; a ray with more is marked in part
FEWEST_RAYS = 16  # in a step
FEWEST_SAMPLES_PER_RAY = 0.5  # it bounds the rays of a step in which nearly all miss
SAMPLES_PER_RAY_BETA = 0.5  # a step's many rays measure it well, so little need be remembered
TALLY_BYTES = 288

# Eight warps share one copy of the weights, and two such blocks fit the 64 KB of the oldest cards. An update has a
# warp for each tile of the largest layer.
THREADS = {"TRACE": 256, "BACKWARD": 256, "UPDATE": 512, "CLEARANCE": 256, "RENDER": 256}
KERNEL_THREADS = {
    "run_forward": THREADS["TRACE"],
    "run_backward": THREADS["BACKWARD"],
    "apply_updates": THREADS["UPDATE"],
    "pack_network": THREADS["UPDATE"],
    "find_clearance": THREADS["CLEARANCE"],
    "refresh_occupancy": THREADS["RENDER"],
    "render_rays": THREADS["RENDER"],
    "query_points": THREADS["RENDER"],
}
# These give each layer a block, and the update one more for the table.
FEWEST_BLOCKS = {"pack_network": constants.LAYERS, "apply_updates": constants.LAYERS + 1}


class Sum(enum.IntEnum):
    """What a step counts."""

    RAYS = 0
    SAMPLES = 1  # that light reached
    SHADED = 2
    KEPT = 3  # went backward
    DROPPED = 4  # should have, and found no room
    SQUARED_ERROR = 5
    GRADIENT_SIZE = 6


def sample_bytes(levels: int) -> int:
    """Of a ShadedSample or a KeptSample."""
    return 8 * levels + 48


@functools.cache
def source(levels: int) -> Source:
    return field_source("kernels.cu", [], Job, levels)


def field_source(main: str, paths: Iterable[Path], job: type[GridJob], levels: int, **own: float) -> Source:
    """`grid_source`, with all that kernels.cu needs."""
    return grid_source(
        main,
        paths,
        job,
        LEVELS=levels,
        COLOUR_OUTPUTS=3,
        PATCH_WIDTH=PATCH_WIDTH,
        PATCH_HEIGHT=PATCH_HEIGHT,
        MOST_THIN_SAMPLES=MOST_THIN_SAMPLES,
        FEWEST_RAYS=FEWEST_RAYS,
        FEWEST_SAMPLES_PER_RAY=FEWEST_SAMPLES_PER_RAY,
        SAMPLES_PER_RAY_BETA=SAMPLES_PER_RAY_BETA,
        TALLY_BYTES=TALLY_BYTES,
        SAMPLE_BYTES=sample_bytes(levels),
        SUMS=len(Sum),
        **{each.name: each.value for each in Sum},
        **own,
    )


def grid_source(main: str, paths: Iterable[Path], job: type[GridJob], **own: float | tuple[float, ...]) -> Source:
    """A program of the files in kernels/ and those at `paths`, whose kernels take `job`. Its `own` constants must
    include LEVELS and COLOUR_OUTPUTS."""
    sizes = {"WARP": WARP, "TILE": TILE, "LINE": LINE, "SPAN": SPAN}
    sizes |= {f"{name}_THREADS": count for name, count in THREADS.items()}
    files = {
        path.name: path.read_text("utf-8") for path in (*_FOLDER.iterdir(), *paths) if path.suffix in (".h", ".cu")
    }
    generated = f"{constants.header(**sizes, **own)}{declarations([job])}"
    if job is not Job:  # the name by which the headers know it
        generated += f"namespace kiln {{ using Job = {job.__name__}; }}\n"
    return Source(main, files | {"generated.h": generated})
