"""Binary glTF 2.0 for one unlit mesh. The light is already in its colours."""

import json
import struct
from typing import Any

import numpy as np

_COMPONENT_TYPES = {np.dtype("<f4"): 5126, np.dtype("<u4"): 5125}
_VERTEX_DATA, _INDEX_DATA = 34962, 34963
_UNLIT = "KHR_materials_unlit"


def encode_glb(name: str, attributes: dict[str, np.ndarray], faces: np.ndarray, png: bytes | None = None) -> bytes:
    """`attributes` are (n, 2 or 3) arrays under glTF's names, in its conventions. `png` is the base colour texture."""
    binary = bytearray()
    views: list[dict[str, Any]] = []
    accessors: list[dict[str, Any]] = []

    def store(data: bytes, **details: int) -> int:
        views.append({"buffer": 0, "byteOffset": len(binary), "byteLength": len(data), **details})
        binary.extend(data + bytes(-len(data) % 4))
        return len(views) - 1

    def access(array: np.ndarray, target: int) -> int:
        accessor = {
            "bufferView": store(array.tobytes(), target=target),
            "componentType": _COMPONENT_TYPES[array.dtype],
            "count": len(array),
            "type": "SCALAR" if array.ndim == 1 else f"VEC{array.shape[1]}",
        }
        if array.ndim == 2:
            accessor |= {"min": array.min(0).tolist(), "max": array.max(0).tolist()}
        accessors.append(accessor)
        return len(accessors) - 1

    primitive = {
        "attributes": {key: access(values.astype("<f4"), _VERTEX_DATA) for key, values in attributes.items()},
        "indices": access(faces.astype("<u4").ravel(), _INDEX_DATA),
        "material": 0,
    }
    surface: dict[str, Any] = {"metallicFactor": 0, "roughnessFactor": 1}
    document: dict[str, Any] = {
        "asset": {"version": "2.0", "generator": "NeRF Kiln"},
        "extensionsUsed": [_UNLIT],
        "scene": 0,
        "scenes": [{"nodes": [0]}],
        "nodes": [{"name": name, "mesh": 0}],
        "meshes": [{"name": name, "primitives": [primitive]}],
        "materials": [{"name": name, "pbrMetallicRoughness": surface, "extensions": {_UNLIT: {}}}],
        "accessors": accessors,
        "bufferViews": views,
    }
    if png:
        surface["baseColorTexture"] = {"index": 0}
        document["textures"] = [{"source": 0}]
        document["images"] = [{"name": name, "mimeType": "image/png", "bufferView": store(png)}]
    document["buffers"] = [{"byteLength": len(binary)}]

    text = json.dumps(document, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 4)
    chunks = struct.pack("<I4s", len(text), b"JSON") + text + struct.pack("<I4s", len(binary), b"BIN\0") + binary
    return struct.pack("<4sII", b"glTF", 2, 12 + len(chunks)) + chunks
