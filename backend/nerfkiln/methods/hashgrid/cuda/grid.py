"""A table and its two networks, laid before a program's kernels. The radiance field is one, and the shader another."""

import contextlib
import math
from collections.abc import Callable, Iterator, Mapping

import psutil
import torch
from torch import Tensor

from nerfkiln.compute.cuda.driver import Card, CudaKernel
from nerfkiln.compute.runtime import Runtime
from nerfkiln.core.errors import KilnError
from nerfkiln.methods.hashgrid.cuda import program
from nerfkiln.methods.hashgrid.cuda.job import GridJob
from nerfkiln.radiance.networks import HashEncoding
from nerfkiln.radiance.optimiser import Optimiser
from nerfkiln.radiance.recipe import Rates

Run = Callable[[str, int], None]  # a kernel's name, and how many warps could find work in it

_MOST_OF_THE_GPU = 0.5  # of the memory that the model leaves free, for the images
_SEED_SPREAD = 0x9E3779B97F4A7C15  # kernels mix the step into the seed's bits, so nearby seeds must differ in many


class CudaGrid:
    def __init__(
        self, card: Card, kernels: Mapping[str, CudaKernel], job: GridJob, encoding: HashEncoding, layers: list[Tensor]
    ) -> None:
        self.card, self.kernels, self.job = card, kernels, job
        self._entries = len(encoding.table)
        self._weight_tiles = sum(math.prod(-(-side // program.TILE) for side in each.shape) for each in layers)
        network = self.empty(2, self._weight_tiles, program.TILE**2, dtype=torch.float16)
        job.assign(table=encoding.table, levels=encoding.rows, weights=layers, network=network)

    def empty(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.empty(shape, dtype=dtype, device=self.card.device)

    def zeros(self, *shape: int, dtype: torch.dtype = torch.float32) -> Tensor:
        return torch.zeros(shape, dtype=dtype, device=self.card.device)

    def own_copy(self, values: Tensor) -> Tensor:
        """Contiguous and aligned, which a caller's slice need not be."""
        return self.empty(*values.shape).copy_(values.detach())

    def resident_warps(self, name: str) -> int:
        """The most that a launch of this kernel has."""
        return self.kernels[name].resident_blocks * self.kernels[name].threads // program.WARP

    def learn_with(self, optimiser: Optimiser, rates: Rates, seed: int) -> None:
        """Give the job all that `update_all` needs, but for the learning rates."""
        spans = math.ceil(self._entries / (program.LINE * program.SPAN))
        self.job.assign(
            table_variance=optimiser.variances["encoding.table"],
            weight_means=list(optimiser.means.values()),
            weight_variances=[optimiser.variances[name] for name in optimiser.means],
            table_beta=rates.table_beta,
            table_clip=rates.table_clip,
            table_decay=rates.table_decay,
            network_decay=rates.network_decay,
            seed=seed * _SEED_SPREAD % (1 << 64),
            weight_gradients=self.zeros(self._weight_tiles, program.TILE**2),
            table_gradient=self.zeros(self._entries, 4),
            touched=self.zeros(spans, program.SPAN, dtype=torch.uint8),
            touched_spans=spans,
        )

    @contextlib.contextmanager
    def launching(self) -> Iterator[Run]:
        """Bring the packed weights up to date, then run kernels on `job`, each as it stands at the time."""
        with self.card.launching() as launch:

            def run(name: str, warps: int) -> None:
                kernel = self.kernels[name]
                blocks = min(math.ceil(warps * program.WARP / kernel.threads), kernel.resident_blocks)
                launch(kernel, max(blocks, program.FEWEST_BLOCKS.get(name, 1)), self.job)

            run("pack_network", 0)
            yield run


def within_reach(images: Mapping[str, Tensor], runtime: Runtime) -> dict[str, Tensor]:
    """On the card if they fit. Otherwise in pinned host memory, which kernels can read too: a step takes few pixels."""
    if sum(array.nbytes for array in images.values()) < _MOST_OF_THE_GPU * runtime.free_bytes():
        return {name: array.to(runtime.device) for name, array in images.items()}
    runtime.note("The images do not fit on the GPU, which reads them from main memory. That is slower.")
    # Pinning makes a copy, whose size torch rounds up to a power of two.
    if sum(1 << array.nbytes.bit_length() for array in images.values()) < psutil.virtual_memory().available:
        with contextlib.suppress(RuntimeError):  # the system limits pinned memory further
            return {name: array.pin_memory() for name, array in images.items()}
    raise KilnError("The images fit neither on the GPU nor in the memory that it can share. Use a larger downscale.")
