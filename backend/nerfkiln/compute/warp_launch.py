"""Launching Warp kernels. On a CPU a launch uses one thread, so the work is shared out among several launches."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from nerfkiln.compute.host import run_together
from nerfkiln.compute.runtime import Say
from nerfkiln.compute.warp_setup import wp

_LEAST_ITEMS_A_THREAD = 256  # fewer cost less than handing them over does


def launch_rows(
    kernel: Any, shared: list[Any], rows: list[np.ndarray], threads: int, smallest_share: int, run: int = 1
) -> None:
    """Over numpy arrays, on the CPU. The kernel takes `shared`, then `rows`, which it may write.

    Each of its items handles `run` rows.
    """
    if not len(rows[0]):
        return
    shares, launches = min(threads, 1 + len(rows[0]) // smallest_share), []
    for share in zip(*(np.array_split(array, shares) for array in rows), strict=True):
        kinds = (argument.type.dtype for argument in kernel.adj.args[-len(share) :])
        arrays = [wp.array(array, kind, device="cpu", copy=False) for array, kind in zip(share, kinds, strict=True)]
        launches.append(wp.launch(kernel, -(-len(share[0]) // run), [*shared, *arrays], device="cpu", record_cmd=True))
    run_together([launch.launch for launch in launches])


def launch_items(kernel: Any, threads: int, count: int, arguments: list[Any], grain: int = 1) -> None:
    """Over tensors, on their device: items 0 to `count`. The kernel's first argument is the item of its thread 0.

    On a CPU, whose `atomic_add` is not atomic, each thread takes whole runs of `grain` items.
    """
    if not count:
        return
    devices = {argument.device for argument in arguments if isinstance(argument, Tensor)}
    if len(devices) > 1:
        raise RuntimeError(f"{kernel.key} was given tensors on {sorted(map(str, devices))}")
    device = devices.pop()
    # Bare descriptors cost a fraction of Warp's arrays to make. They own nothing, so this list keeps the tensors alive.
    arguments = [each.detach().contiguous() if isinstance(each, Tensor) else each for each in arguments]
    values = [
        wp.from_torch(argument, parameter.type.dtype, requires_grad=False, return_ctype=True)
        if isinstance(argument, Tensor)
        else argument
        for argument, parameter in zip(arguments, kernel.adj.args[1:], strict=True)
    ]
    if device.type == "cuda":
        wp.launch(kernel, count, [0, *values], stream=_warp_stream(torch.cuda.current_stream(device)))
        return
    runs = count // grain
    parts = max(min(threads, runs, count // _LEAST_ITEMS_A_THREAD), 1)
    spans = itertools.pairwise(runs * part // parts * grain for part in range(parts + 1))
    launches = [wp.launch(kernel, end - first, [first, *values], device="cpu", record_cmd=True) for first, end in spans]
    run_together([launch.launch for launch in launches])


@functools.cache
def _warp_stream(stream: torch.cuda.Stream) -> Any:
    """torch's stream, so that the libraries never wait for each other. Dropping a wrapper would unregister it."""
    return wp.stream_from_torch(stream)


class GraphReplayer:
    """Runs `step` once plainly, then as a CUDA graph: launching its hundreds of small kernels one by one would leave
    the GPU idle. The step must use only fixed buffers, and never read from the device."""

    def __init__(self, step: Callable[[], None], device: torch.device, note: Say) -> None:
        self._step = step
        self._note = note
        self._device = device
        self._can_capture = True
        self.forget()

    def forget(self) -> None:
        """The buffers have changed."""
        self._graph: torch.cuda.CUDAGraph | None = None
        self._warm = False

    def __call__(self) -> None:
        if self._graph is None and self._warm and self._can_capture:
            try:
                self._graph = self._capture()
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                self._can_capture = False
                cause = str(error).partition("\n")[0].rstrip(".")
                self._note(f"A CUDA graph could not be captured, so training is slower: {cause}.")
        if self._graph is None:
            self._step()
            self._warm = True
        else:
            self._graph.replay()

    def _capture(self) -> torch.cuda.CUDAGraph:
        graph, torch_stream = torch.cuda.CUDAGraph(), torch.cuda.current_stream(self._device)
        stream = _warp_stream(torch_stream)
        # In the default mode, whatever another thread did on the card meanwhile would spoil the capture.
        capturing = torch.cuda.graph(graph, stream=torch_stream, capture_error_mode="thread_local")
        with wp.ScopedStream(stream), capturing:
            wp.capture_begin(stream=stream, force_module_load=False, external=True)
            try:
                self._step()
            finally:
                wp.capture_end(stream=stream)
        return graph
