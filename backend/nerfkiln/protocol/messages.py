"""The link's messages. The protocol is private: both ends must have the same version.

On the wire, a message is the magic, three little-endian uint32 (the header's size, the payload's size and the CRC-32
of both), a JSON header, and the raw payload. The framing and `hello` must never change, so that any two versions can
tell each other apart.

Every request has an `id`. The server may send any amount of `progress` or `frame` for it, of which only the newest
matters, and ends it with `done` or `failed`.
"""

import json
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from nerfkiln.core.errors import KilnError

MAGIC = b"\x89NKL"
LARGEST_HEADER = 1 << 20
LARGEST_PAYLOAD = 64 << 20
_LARGEST_NOISE = 1 << 20
_SIZES = struct.Struct("<III")

_LAYER = {"model": str, "camera": dict, "matrix": list, "regions": list, "near": float, "far": float, "lift": float}
_RECIPE = {"method": str, "refine_poses": bool, "wild": bool}  # a resumed model keeps its own

FIELDS: dict[str, dict[str, type]] = {
    "hello": {"version": str},
    # To the server.
    "ping": {"patience": float},  # it takes the link for lost if nothing more comes within this many seconds
    "cancel": {"id": int},
    "describe": {"id": int, "model": str},
    "train": {"id": int, "dataset": str, "model": str, "seconds": float, "resume": bool, **_RECIPE},
    "pause": {"paused": bool},
    "stop": {},
    "yield": {"id": int, "yielded": bool},  # Blender wants the device for a render, or has finished with it
    # It replaces the last view with this id. No frame has more than about `pixels`.
    "view": {"id": int, "serial": int, "display": str, "dataset": str, "pixels": int, **_LAYER},
    "card": {"id": int, "colour": str, "points": str, **_LAYER},
    "trace": {"id": int, **_LAYER},  # the samples of the ray through the middle of its picture
    "missing": {"id": int, "names": list},
    "put": {"id": int, "name": str, "offset": int, "last": bool},
    "get": {"id": int, "name": str, "offset": int},
    "remove": {"id": int, "name": str},
    # From the server.
    "alive": {"stalled": float},  # for how many seconds its main loop has not turned
    "progress": {"id": int, "text": str, "fraction": float, "details": dict},
    "frame": {"id": int, "serial": int, "final": bool, "camera": dict, "matrix": list, "pictures": int, "psnr": float},
    "done": {"id": int, "result": dict},
    "failed": {"id": int, "message": str},
}


class GarbledError(KilnError):
    def __init__(self, reason: str) -> None:
        super().__init__(f"The link between Blender and the backend is garbled: {reason}. Try again.")


@dataclass(frozen=True)
class Message:
    kind: str
    fields: dict[str, Any]
    payload: bytes = b""

    def __getitem__(self, name: str) -> Any:
        return self.fields[name]

    def encode(self) -> bytes:
        header = json.dumps({"kind": self.kind, **self.fields}).encode()
        checksum = zlib.crc32(self.payload, zlib.crc32(header))
        return b"".join([MAGIC, _SIZES.pack(len(header), len(self.payload), checksum), header, self.payload])


def read_messages(stream: IO[bytes], on_noise: Callable[[str], None]) -> Iterator[Message]:
    """Read until the stream ends. What lies between messages, such as a login script's greeting, is only noise."""
    while _skip_to_magic(stream, on_noise):
        sizes = stream.read(_SIZES.size)
        if len(sizes) < _SIZES.size:
            return
        header_size, payload_size, checksum = _SIZES.unpack(sizes)
        if header_size > LARGEST_HEADER or payload_size > LARGEST_PAYLOAD:
            raise GarbledError("a message is too large")
        header, payload = stream.read(header_size), stream.read(payload_size)
        if len(header) < header_size or len(payload) < payload_size:
            return
        if zlib.crc32(payload, zlib.crc32(header)) != checksum:
            raise GarbledError("a message has the wrong checksum")
        yield _parse(header, payload)


def is_number(value: Any) -> bool:
    """Whether a JSON value is a finite number."""
    return (type(value) is float and math.isfinite(value)) or (type(value) is int and abs(value) < 2**53)


def numbers(value: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Nested JSON lists as a finite array of this shape."""

    def fits(part: Any, sizes: tuple[int, ...]) -> bool:
        if not sizes:
            return is_number(part)
        return type(part) is list and len(part) == sizes[0] and all(fits(item, sizes[1:]) for item in part)

    if not fits(value, shape):
        raise GarbledError(f"an array is not {shape} finite numbers")
    return np.array(value, float)


def _skip_to_magic(stream: IO[bytes], on_noise: Callable[[str], None]) -> bool:
    seen = bytearray(stream.read(len(MAGIC)))
    while not seen.endswith(MAGIC) and (byte := stream.read(1)):
        seen += byte
        if len(seen) > _LARGEST_NOISE:
            raise GarbledError("the other end prints, but sends no messages")
    if noise := seen.removesuffix(MAGIC):
        on_noise(noise.decode(errors="replace"))
    return seen.endswith(MAGIC)


def _parse(header: bytes, payload: bytes) -> Message:
    try:
        fields = json.loads(header)
    except (ValueError, RecursionError) as error:
        raise GarbledError("a header is not JSON") from error
    kind = fields.pop("kind", None) if isinstance(fields, dict) else None
    if not isinstance(kind, str) or kind not in FIELDS:
        raise GarbledError("a message is of no known kind")
    for name, expected in FIELDS[kind].items():
        value = fields.get(name)
        if not (is_number(value) if expected is float else type(value) is expected):
            raise GarbledError(f"the {name} of a {kind} message is no {expected.__name__}")
    return Message(kind, fields, payload)
