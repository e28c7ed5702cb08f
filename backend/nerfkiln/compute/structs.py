"""The structs that kernels take. Each is declared once, in Python, and its C++ is written from that.

@declared
class Blur(Struct):
    pixels = member("float*")
    radius = member("int")

source = declarations([Blur]) + kernels
job = Blur(pixels=tensor, radius=2)
"""

import ctypes
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, ClassVar, TypeVar

import torch
from torch import Tensor

_NUMBERS: dict[str, Any] = {
    "bool": ctypes.c_bool,
    "int": ctypes.c_int32,
    "i64": ctypes.c_int64,
    "u64": ctypes.c_uint64,
    "float": ctypes.c_float,
    "double": ctypes.c_double,
}
# The tensors that a pointer to each type may take. A pointer to any other type takes any.
_ELEMENTS = {
    "u8": (torch.uint8, torch.bool),
    "u16": (torch.float16,),
    "int": (torch.int32,),
    "i64": (torch.int64,),
    "float": (torch.float32,),
    "Quad": (torch.float32,),
    "double": (torch.float64,),
}
_QUAD_ALIGNMENT = 16  # bytes
_HOST = torch.device("cpu")


@dataclass(frozen=True)
class _Member:
    kind: "str | type[Struct]"
    length: int

    @property
    def pointee(self) -> str | None:
        """The last word of the type that it points at, if it is a pointer."""
        return self.kind[:-1].split()[-1] if isinstance(self.kind, str) and self.kind.endswith("*") else None

    @property
    def ctype(self) -> Any:
        single: Any = self.kind
        if isinstance(self.kind, str):
            single = ctypes.c_void_p if self.pointee else _NUMBERS[self.kind]
        return single * self.length if self.length else single

    def declaration(self, name: str) -> str:
        kind = self.kind if isinstance(self.kind, str) else self.kind.__name__
        return f"{kind} {name}[{self.length}];" if self.length else f"{kind} {name};"


def member(kind: "str | type[Struct]", length: int = 0) -> Any:
    """A number or a pointer as C++ spells it, or another struct. With a `length`, an array of them."""
    return _Member(kind, length)


class Struct(ctypes.Structure):
    """Members start as zero or null."""

    alignment: ClassVar[int] = 1  # bytes, that its kernels need of every tensor
    members: ClassVar[dict[str, _Member]]

    def __init__(self, device: torch.device = _HOST, **values: Any) -> None:
        super().__init__()
        self._device = device
        self.tensors: dict[str, Any] = {}  # what the pointers point at, kept alive
        self.assign(**values)

    def assign(self, **values: Any) -> None:
        """Set members. A pointer takes a tensor or None, and an array of pointers a list. A struct is copied."""
        for name, value in values.items():
            pointee = self.members[name].pointee
            if pointee is None:
                setattr(self, name, value)
                if isinstance(value, Struct):
                    self.tensors[name] = dict(value.tensors)
                continue
            if isinstance(value, list):
                getattr(self, name)[: len(value)] = [self._address(name, pointee, tensor) for tensor in value]
            else:
                setattr(self, name, None if value is None else self._address(name, pointee, value))
            self.tensors[name] = value

    def _address(self, name: str, pointee: str, tensor: Tensor) -> int:
        """Checked here, because a kernel's bad access ends the process, or ruins its CUDA context."""
        types = _ELEMENTS.get(pointee, (tensor.dtype,))
        is_reachable = tensor.device == self._device or (tensor.is_cpu and tensor.is_pinned())
        is_aligned = tensor.data_ptr() % max(self.alignment, _QUAD_ALIGNMENT * (pointee == "Quad")) == 0
        if not (is_reachable and is_aligned and tensor.is_contiguous() and tensor.dtype in types):
            raise TypeError(f"{name} must be a contiguous, aligned {types[0]} tensor on {self._device}")
        return tensor.data_ptr()


_Declared = TypeVar("_Declared", bound=type[Struct])


def declared(struct: _Declared) -> _Declared:
    """Lay the class's members out in their order, as a C++ compiler would. Those of an undeclared base come first."""
    attributes = (each for kind in reversed(struct.__mro__) for each in vars(kind).items())
    struct.members = {name: value for name, value in attributes if isinstance(value, _Member)}
    struct._fields_ = [(name, each.ctype) for name, each in struct.members.items()]
    return struct


def declarations(structs: Iterable[type[Struct]]) -> str:
    """C++ for these and for the structs within them. It does not compile unless their sizes agree with Python's."""
    lines = []
    for struct in dict.fromkeys(_innermost_first(structs)):
        lines.append(f"struct {struct.__name__} {{")
        lines += [f"    {each.declaration(name)}" for name, each in struct.members.items()]
        lines += ["};", f"static_assert(sizeof({struct.__name__}) == {ctypes.sizeof(struct)});"]
    return "\n".join(["namespace kiln {", *lines, "}", ""])


def _innermost_first(structs: Iterable[type[Struct]]) -> Iterable[type[Struct]]:
    for struct in structs:
        yield from _innermost_first(each.kind for each in struct.members.values() if not isinstance(each.kind, str))
        yield struct
