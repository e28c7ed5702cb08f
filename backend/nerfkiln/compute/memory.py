"""Host memory for arrays that are read at random."""

import contextlib
import math
import mmap

import torch

_HUGE_PAGE = 2 << 20


def large_zeros(shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> torch.Tensor:
    """Zeros that start on a page, in huge pages where the system has them: small ones overflow the address cache."""
    size = math.prod(shape) * dtype.itemsize
    if not hasattr(mmap, "MADV_HUGEPAGE") or size < _HUGE_PAGE // 2:
        return torch.frombuffer(mmap.mmap(-1, max(size, 8)), dtype=torch.uint8)[:size].view(dtype).view(shape)
    memory = mmap.mmap(-1, size + 2 * _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):
        memory.madvise(mmap.MADV_HUGEPAGE)
    raw = torch.frombuffer(memory, dtype=torch.uint8)
    start = -raw.data_ptr() % _HUGE_PAGE
    return raw[start : start + size].view(dtype).view(shape)


def zeros_on(device: torch.device, shape: tuple[int, ...], dtype: torch.dtype = torch.float32) -> torch.Tensor:
    return large_zeros(shape, dtype) if device.type == "cpu" else torch.zeros(shape, dtype=dtype, device=device)
