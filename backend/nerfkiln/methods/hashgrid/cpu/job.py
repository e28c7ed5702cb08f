"""`Job` of native/job.h, as Python sees it."""

import ctypes
import re
from pathlib import Path
from typing import Any

import torch

NATIVE = Path(__file__).parent / "native"

_NUMBERS: dict[str, Any] = {
    "int": ctypes.c_int32,
    "float": ctypes.c_float,
    "double": ctypes.c_double,
    "i64": ctypes.c_int64,
    "u64": ctypes.c_uint64,
}
_ELEMENTS = {"float": torch.float32, "int": torch.int32, "i64": torch.int64, "u16": torch.float16}
_DECLARATIONS = re.findall(
    r"^    (?:const )?(\w+)(\*?) (\w+)(?:\[(\d+)\])?;", (NATIVE / "job.h").read_text("utf-8"), re.MULTILINE
)
_POINTERS = {name: kind for kind, star, name, _ in _DECLARATIONS if star}


def _field_type(kind: str, star: str, length: str) -> Any:
    single = ctypes.c_void_p if star else _NUMBERS[kind]
    return single * int(length) if length else single


class Job(ctypes.Structure):
    _fields_ = tuple((name, _field_type(kind, star, length)) for kind, star, name, length in _DECLARATIONS)

    def __init__(self) -> None:
        super().__init__()
        self._kept: dict[str, object] = {}

    def assign(self, **values: Any) -> None:
        """Set fields. A pointer takes a tensor, a list of them or None, and keeps it alive."""
        for name, value in values.items():
            current = getattr(self, name)
            if name not in _POINTERS:
                setattr(self, name, value)
            elif isinstance(value, list):
                current[: len(value)] = [_address(name, tensor) for tensor in value]
            else:
                setattr(self, name, None if value is None else _address(name, value))
            self._kept[name] = value


def _address(name: str, tensor: torch.Tensor) -> int:
    expected = _ELEMENTS.get(_POINTERS[name], tensor.dtype)
    if not tensor.is_cpu or not tensor.is_contiguous() or tensor.dtype != expected:
        raise TypeError(f"{name} must be a contiguous {expected} tensor on the host")
    return tensor.data_ptr()
