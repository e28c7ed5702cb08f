"""Meshes as files, each on the axes that Blender's importer expects of its format, at true size.

GLB, PLY and OBJ hold the colours that the training images show. The add-on's exchange file holds linear light,
because Blender applies the view transform itself.
"""

import io
import json
import struct
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from nerfkiln.core.colour import Encoding, linear_to_srgb, opaque, srgb_to_linear
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import check_writable, replacing
from nerfkiln.datasets.ply import vertex_table, write_ply
from nerfkiln.meshing.mesh import Mesh
from nerfkiln.protocol import exchange

_Y_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])  # rows of Z-up coordinates, times this
_VALUES_AT_ONCE = 100_000  # of a texture that is being converted; all of it at once would take gigabytes
_WHITE_PERCENTILE = 99.8  # of an exchanged texture's brightness. Glints above it clip, so that the rest keeps its bits

# glTF's names and numbers.
_COMPONENT_TYPES = {np.dtype("<f4"): 5126, np.dtype("<u4"): 5125}
_ARRAY_BUFFER = 34962
_ELEMENT_ARRAY_BUFFER = 34963
_UNLIT = "KHR_materials_unlit"


def check_mesh_path(path: Path, textured: bool) -> None:
    """Refuse, before the work, a file that could not hold the mesh."""
    if path.suffix.lower() not in _WRITERS:
        raise KilnError(f"Cannot tell a mesh format from the name {path.name}. End it in .glb, .ply or .obj.")
    if textured and path.suffix.lower() == ".ply":
        raise KilnError("A PLY file cannot hold a texture. Write .glb or .obj, or leave out --texture.")
    check_writable(path)


def write_mesh(path: Path, mesh: Mesh, encoding: Encoding) -> None:
    _WRITERS[path.suffix.lower()](path, mesh, encoding)


def _write_ply(path: Path, mesh: Mesh, encoding: Encoding) -> None:
    write_ply(path, vertex_table(mesh.vertices, mesh.normals, _bytes(_display(mesh.colours, encoding))), mesh.faces)


def _write_obj(path: Path, mesh: Mesh, encoding: Encoding) -> None:
    """A texture and its material go into files beside `path`."""
    name = "_".join(path.stem.replace("#", " ").split())  # to most readers, a space or a hash ends a name
    positions = mesh.vertices @ _Y_UP
    corners = mesh.faces.ravel() + 1
    normals = _lines("vn %.5f %.5f %.5f", mesh.normals @ _Y_UP)
    if mesh.uvs is None:
        vertices = _lines("v %.9g %.9g %.9g %.4f %.4f %.4f", np.hstack([positions, _display(mesh.colours, encoding)]))
        faces = _lines("f" + " %d//%d" * 3, np.repeat(corners, 2).reshape(-1, 6))
        _write_bytes(path, f"o {name}\n{vertices}{normals}s 1\n{faces}".encode())
        return
    png = _texture_png(mesh.colours, lambda rows: _display(rows, encoding))
    _write_bytes(path.with_name(f"{name}_texture.png"), png)
    material = f"newmtl {name}\nKd 1 1 1\nKs 0 0 0\nNs 0\nillum 1\nmap_Kd {name}_texture.png\n"
    _write_bytes(path.with_name(f"{name}.mtl"), material.encode())
    uvs, uv_index = np.unique(mesh.uvs.reshape(-1, 2), axis=0, return_inverse=True)
    vertices = _lines("v %.9g %.9g %.9g", positions) + _lines("vt %.6f %.6f", uvs)
    faces = _lines("f" + " %d/%d/%d" * 3, np.column_stack([corners, uv_index.ravel() + 1, corners]).reshape(-1, 9))
    _write_bytes(path, f"mtllib {name}.mtl\no {name}\n{vertices}{normals}usemtl {name}\ns 1\n{faces}".encode())


def _write_glb(path: Path, mesh: Mesh, encoding: Encoding) -> None:
    attributes = {"POSITION": mesh.vertices @ _Y_UP, "NORMAL": mesh.normals @ _Y_UP}
    if mesh.uvs is None:
        attributes["COLOR_0"] = srgb_to_linear(_display(mesh.colours, encoding))
        _write_bytes(path, _encode_glb(path.stem, attributes, mesh.faces))
        return
    # glTF has one UV for each vertex, so those on a seam are split.
    corners = np.column_stack([mesh.faces.ravel(), mesh.uvs.reshape(-1, 2)])
    split, faces = np.unique(corners, axis=0, return_inverse=True)
    attributes = {key: values[split[:, 0].astype(int)] for key, values in attributes.items()}
    attributes["TEXCOORD_0"] = np.column_stack([split[:, 1], 1 - split[:, 2]])
    png = _texture_png(mesh.colours, lambda rows: _display(rows, encoding))
    _write_bytes(path, _encode_glb(path.stem, attributes, faces, png))


def _write_exchange(path: Path, mesh: Mesh, encoding: Encoding) -> None:
    centre = (mesh.vertices.min(0) + mesh.vertices.max(0)) / 2  # so that float32 serves far from the origin
    arrays = {"centre": centre, "vertices": (mesh.vertices - centre).astype("f4"), "faces": mesh.faces.astype("i4")}
    if not len(mesh.faces):
        arrays["normals"] = mesh.normals.astype("f4")
    if mesh.sheen is not None:
        arrays["sheen"] = mesh.sheen.astype("f4")
    if mesh.uvs is None:
        arrays["colours"] = opaque(encoding.light_of(mesh.colours)).astype("f4")
    else:
        # Eight bits span the light that there is, and the material scales it back.
        brightest = np.percentile(encoding.light_of(mesh.colours[::4, ::4]).max(-1), _WHITE_PERCENTILE)
        gain = max(float(brightest), 2.0**-encoding.exposure)
        png = _texture_png(mesh.colours, lambda rows: linear_to_srgb(encoding.light_of(rows) / gain))
        arrays |= {"uvs": mesh.uvs.astype("f4"), "png": np.frombuffer(png, np.uint8), "gain": np.array(gain)}
    with replacing(path) as scratch:
        exchange.write(scratch, arrays)


_WRITERS = {".glb": _write_glb, ".ply": _write_ply, ".obj": _write_obj, exchange.SUFFIX: _write_exchange}


def _encode_glb(name: str, attributes: dict[str, np.ndarray], faces: np.ndarray, png: bytes | None = None) -> bytes:
    """Binary glTF 2.0 of one mesh, whose material is unlit because the light is already in its colours.

    `attributes` are (n, 2 or 3) arrays under glTF's names, in its conventions. `png` is the base colour texture.
    """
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
        "attributes": {key: access(values.astype("<f4"), _ARRAY_BUFFER) for key, values in attributes.items()},
        "indices": access(faces.astype("<u4").ravel(), _ELEMENT_ARRAY_BUFFER),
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


def _write_bytes(path: Path, content: bytes) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(content)


def _display(colours: np.ndarray, encoding: Encoding) -> np.ndarray:
    return encoding.to_display(opaque(colours))[..., :3]


def _bytes(values: np.ndarray) -> np.ndarray:
    return (values.clip(0, 1) * 255 + 0.5).astype(np.uint8)


def _texture_png(colours: np.ndarray, encode: Callable[[np.ndarray], np.ndarray]) -> bytes:
    """`encode` takes some rows of model colour to values from 0 to 1."""
    stream = io.BytesIO()
    bands = np.array_split(colours, 1 + colours.size // _VALUES_AT_ONCE)
    codes = np.concatenate([_bytes(encode(rows)) for rows in bands])
    Image.fromarray(codes).save(stream, "PNG", compress_level=3)
    return stream.getvalue()


def _lines(template: str, rows: np.ndarray) -> str:
    return (template + "\n") * len(rows) % tuple(rows.ravel().tolist())
