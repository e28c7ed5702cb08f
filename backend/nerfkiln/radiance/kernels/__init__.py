"""The operations that exist twice: in plain torch, which `reference` documents, and in Warp."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.radiance.kernels import reference
from nerfkiln.radiance.sampling import Rays, Samples


@dataclass(frozen=True)
class Kernels:
    encode: Callable[[Tensor, Tensor, Tensor], Tensor]
    march: Callable[[Rays, Tensor, bool, Tensor, int, Tensor, int | None], Samples]
    composite: Callable[[Tensor, Tensor, Tensor, Tensor, float], tuple[Tensor, ...]]
    update_table: Callable[[Tensor, Tensor, Tensor, Tensor, float, float, float], None]


REFERENCE = Kernels(reference.encode, reference.march, reference.composite, reference.update_table)


def kernels_for(runtime: Runtime) -> Kernels:
    """A fused back end uses these only to trace a single ray, for which the plain ones are quick enough."""
    if runtime.kernels != "portable":
        return REFERENCE
    from nerfkiln.radiance.kernels import portable

    operations: list[Any] = [portable.Encode.apply, portable.march, portable.Composite.apply, portable.update_table]
    return Kernels(*(partial(operation, runtime.threads) for operation in operations))
