"""The operations that exist twice. `reference` documents each."""

from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from nerfkiln.kernels import reference
from nerfkiln.kernels.lattice import Rays, Samples


@dataclass(frozen=True)
class Kernels:
    encode: Callable[[Tensor, Tensor, Tensor], Tensor]
    march: Callable[[Rays, Tensor, bool, Tensor, int, Tensor, int | None], Samples]
    composite: Callable[[Tensor, Tensor, Tensor, Tensor, float], tuple[Tensor, ...]]
    update_table: Callable[[Tensor, Tensor, Tensor, Tensor, float, float, float], None]
    interpolate: Callable[[Tensor, Tensor, Tensor], Tensor]


REFERENCE = Kernels(
    reference.encode, reference.march, reference.composite, reference.update_table, reference.interpolate
)
