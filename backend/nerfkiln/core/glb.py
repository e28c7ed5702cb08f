"""Binary glTF 2.0 files of one mesh primitive."""

import json
import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

_COMPONENT_TYPES = {np.dtype("<f4"): 5126, np.dtype("<u4"): 5125}
_ARRAY_BUFFER = 34962
_ELEMENT_ARRAY_BUFFER = 34963


class Glb:
    """Each method that stores something returns the number by which the document names it."""

    def __init__(self) -> None:
        self._binary = bytearray()
        self._views: list[dict[str, Any]] = []
        self._accessors: list[dict[str, Any]] = []

    def store(self, data: bytes, **details: int) -> int:
        self._views.append({"buffer": 0, "byteOffset": len(self._binary), "byteLength": len(data), **details})
        self._binary.extend(data + bytes(-len(data) % 4))
        return len(self._views) - 1

    def attribute(self, values: np.ndarray) -> int:
        """(n,) or (n, 2 to 4), for each vertex."""
        return self._access(values.astype("<f4").reshape(len(values), -1), _ARRAY_BUFFER)

    def indices(self, faces: np.ndarray) -> int:
        return self._access(faces.astype("<u4").reshape(-1, 1), _ELEMENT_ARRAY_BUFFER)

    def keys(self, values: np.ndarray) -> int:
        """The times or the values of an animation."""
        return self._access(values.astype("<f4").reshape(-1, 1), None)

    def encode(self, name: str, primitive: dict[str, Any], origin: Sequence[float] = (), **others: Any) -> bytes:
        """`origin` is where the mesh stands, in double precision. `others` are further keys of the document."""
        document = {
            "asset": {"version": "2.0", "generator": "NeRF Kiln"},
            "scene": 0,
            "scenes": [{"nodes": [0]}],
            "nodes": [{"name": name, "mesh": 0} | ({"translation": list(origin)} if any(origin) else {})],
            "meshes": [{"name": name, "primitives": [primitive]}],
            "accessors": self._accessors,
            "bufferViews": self._views,
            "buffers": [{"byteLength": len(self._binary)}],
            **others,
        }
        text = json.dumps(document, separators=(",", ":")).encode()
        text += b" " * (-len(text) % 4)
        chunks: list[bytes | bytearray] = [struct.pack("<I4s", len(text), b"JSON"), text]
        chunks += [struct.pack("<I4s", len(self._binary), b"BIN\0"), self._binary]
        return b"".join([struct.pack("<4sII", b"glTF", 2, 12 + sum(map(len, chunks))), *chunks])

    def _access(self, rows: np.ndarray, target: int | None) -> int:
        accessor = {
            "bufferView": self.store(rows.tobytes(), **({"target": target} if target else {})),
            "componentType": _COMPONENT_TYPES[rows.dtype],
            "count": len(rows),
            "type": "SCALAR" if rows.shape[1] == 1 else f"VEC{rows.shape[1]}",
        }
        limits = {"min": rows.min(0).tolist(), "max": rows.max(0).tolist()} if rows.dtype.kind == "f" else {}
        self._accessors.append(accessor | limits)
        return len(self._accessors) - 1
