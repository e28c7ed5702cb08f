"""A kernel's one argument, a C++ struct, as Python sees it."""

import ctypes
import re
from typing import Any, ClassVar

import torch
from torch import Tensor

_FIELD = re.compile(r"^    (?:const )?(\w+)(\*?) (\w+)(?:\[(\d+)\])?;", re.MULTILINE)
_NUMBERS: dict[str, Any] = {
    "int": ctypes.c_int32,
    "i64": ctypes.c_int64,
    "u64": ctypes.c_uint64,
    "float": ctypes.c_float,
}
_ELEMENTS = {
    "u8": (torch.uint8, torch.bool),
    "u16": (torch.float16,),
    "int": (torch.int32,),
    "i64": (torch.int64,),
    "float": (torch.float32,),
    "double": (torch.float64,),
}
_ALIGNMENT = 16  # bytes; kernels load so many at once, and a card faults on a misaligned load


class Arguments(ctypes.Structure):
    _pointers: ClassVar[dict[str, str]]  # the type that each points at

    def __init__(self, device: torch.device) -> None:
        super().__init__()
        self._device = device
        self.tensors: dict[str, Any] = {}  # what the pointers point at, kept alive

    def assign(self, **values: Any) -> None:
        """Set fields. A pointer takes a tensor, a list of them or None."""
        for name, value in values.items():
            field = getattr(self, name)  # a misspelt name must fail, not become an attribute
            if name not in self._pointers:
                setattr(self, name, value)
                continue
            if isinstance(value, list):
                field[:] = [self._address(name, tensor) for tensor in value]
            else:
                setattr(self, name, None if value is None else self._address(name, value))
            self.tensors[name] = value

    def _address(self, name: str, tensor: Tensor) -> int:
        """Checked here, because a bad access on the card ruins the whole process's context."""
        types = _ELEMENTS.get(self._pointers[name], (tensor.dtype,))
        is_reachable = tensor.device == self._device or (tensor.is_cpu and tensor.is_pinned())
        if not (is_reachable and tensor.is_contiguous() and tensor.dtype in types) or tensor.data_ptr() % _ALIGNMENT:
            raise TypeError(f"{name} must be a contiguous, aligned {types[0]} tensor on {self._device}")
        return tensor.data_ptr()


def arguments_type(declaration: str) -> type[Arguments]:
    """From C++ text with one struct, whose fields stand one to a line, indented by four spaces."""
    fields, pointers = [], {}
    for kind, star, name, length in _FIELD.findall(declaration):
        single = ctypes.c_void_p if star else _NUMBERS[kind]
        fields.append((name, single * int(length) if length else single))
        if star:
            pointers[name] = kind
    return type("Job", (Arguments,), {"_fields_": fields, "_pointers": pointers})
