"""Warp kernels over numpy arrays, on the CPU. A launch there is one thread, so the rows are shared out."""

from typing import Any

import numpy as np

from nerfkiln.compute.threads import run_together
from nerfkiln.compute.warp_setup import wp


def launch_rows(
    kernel: Any, shared: list[Any], rows: list[np.ndarray], threads: int, smallest_share: int, run: int = 1
) -> None:
    """The kernel takes `shared`, then `rows`, which it may write. Each of its threads handles `run` rows."""
    if not len(rows[0]):
        return
    shares, launches = min(threads, 1 + len(rows[0]) // smallest_share), []
    for share in zip(*(np.array_split(array, shares) for array in rows), strict=True):
        kinds = (argument.type.dtype for argument in kernel.adj.args[-len(share) :])
        arrays = [wp.array(array, kind, device="cpu", copy=False) for array, kind in zip(share, kinds, strict=True)]
        launches.append(wp.launch(kernel, -(-len(share[0]) // run), [*shared, *arrays], device="cpu", record_cmd=True))
    run_together([launch.launch for launch in launches])
