"""The operations that exist twice: in plain torch, which `reference` documents, and in Warp."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from torch import Tensor

from nerfkiln.compute.runtime import Runtime
from nerfkiln.radiance.footprint import Footprint
from nerfkiln.radiance.kernels import reference
from nerfkiln.radiance.sampling import Rays, Samples


@dataclass(frozen=True)
class Kernels:
    encode: Callable[[Tensor, Tensor, Tensor], Tensor]
    march: Callable[[Rays, Tensor, bool, Tensor, int, Tensor, int | None], Samples]
    composite: Callable[[Tensor, Tensor, Tensor, Tensor, float], tuple[Tensor, ...]]
    update_table: Callable[[Tensor, Tensor, Tensor, Tensor, float, float, float], None]
    footprint: Footprint


# Plain torch keeps every corner of every level, and tests all of a ray's lattice points at once.
_REFERENCE_FOOTPRINT = Footprint(rendered_sample=4500, trained_sample=9000, lattice_point=128)
_PORTABLE_FOOTPRINT = Footprint(lattice_point=16)
REFERENCE = Kernels(
    reference.encode, reference.march, reference.composite, reference.update_table, _REFERENCE_FOOTPRINT
)


def kernels_for(runtime: Runtime) -> Kernels:
    """A fused back end uses these only to trace a single ray, for which the plain ones are quick enough."""
    if runtime.kernels != "portable":
        return REFERENCE
    from nerfkiln.radiance.kernels import portable

    operations: list[Any] = [portable.Encode.apply, portable.march, portable.Composite.apply, portable.update_table]
    encode, march, composite, update_table = (partial(operation, runtime.threads) for operation in operations)
    return Kernels(encode, march, composite, update_table, _PORTABLE_FOOTPRINT)
