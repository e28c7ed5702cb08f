"""Replaying a step as a CUDA graph: launching its hundreds of small kernels one by one would leave the card idle."""

import warnings
from collections.abc import Callable

import torch

from nerfkiln.compute.warp_setup import wp
from nerfkiln.kernels.portable import warp_stream


class Replayer:
    """Runs `step`, which must use only fixed buffers and never read from the card: once plainly, then as a graph."""

    def __init__(self, step: Callable[[], None], device: torch.device) -> None:
        self._step, self._device = step, device
        self._can_capture = device.type == "cuda"
        self._graph: torch.cuda.CUDAGraph | None = None
        self._warm = False

    def forget(self) -> None:
        """The buffers have changed."""
        self._graph, self._warm = None, False

    def __call__(self) -> None:
        if self._graph is None and self._warm and self._can_capture:
            try:
                self._graph = self._capture()
            except torch.OutOfMemoryError:
                raise
            except RuntimeError as error:
                self._can_capture = False
                warnings.warn(f"Training without CUDA graphs, which is slower: {error}", stacklevel=1)
        if self._graph is None:
            self._step()
            self._warm = True
        else:
            self._graph.replay()

    def _capture(self) -> torch.cuda.CUDAGraph:
        graph, stream = torch.cuda.CUDAGraph(), warp_stream(self._device)
        with wp.ScopedStream(stream), torch.cuda.graph(graph, stream=torch.cuda.current_stream(self._device)):
            wp.capture_begin(stream=stream, force_module_load=False, external=True)
            try:
                self._step()
            finally:
                wp.capture_end(stream=stream)
        return graph
