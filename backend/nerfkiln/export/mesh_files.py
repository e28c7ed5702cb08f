"""Meshes as files, each on the axes that Blender's importer expects of its format, at true size.

GLB, PLY and OBJ hold the colours that the training images show. The add-on's own hand-over, .npz, holds linear light,
because Blender applies the view transform itself.
"""

import io
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import Image

from nerfkiln.core.atomic import check_writable, replacing
from nerfkiln.core.colour import Encoding, linear_to_srgb, opaque, srgb_to_linear
from nerfkiln.core.errors import KilnError
from nerfkiln.export.gltf import encode_glb
from nerfkiln.meshing.mesh import Mesh
from nerfkiln.protocol import exchange

_Y_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])  # rows of Z-up coordinates, times this


def check_mesh_path(path: Path, textured: bool) -> None:
    """Refuse, before the work, a file that could not hold the mesh."""
    if path.suffix.lower() not in _WRITERS:
        raise KilnError(f"Cannot tell a mesh format from the name {path.name}. End it in .glb, .ply or .obj.")
    if textured and path.suffix.lower() == ".ply":
        raise KilnError("A PLY file cannot hold a texture. Write .glb or .obj, or leave out --texture.")
    check_writable(path)


def write_mesh(path: Path, mesh: Mesh, encoding: Encoding) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(_WRITERS[path.suffix.lower()](path, mesh, encoding))


def _glb(path: Path, mesh: Mesh, encoding: Encoding) -> bytes:
    attributes = {"POSITION": mesh.vertices @ _Y_UP, "NORMAL": mesh.normals @ _Y_UP}
    if mesh.uvs is None:
        attributes["COLOR_0"] = srgb_to_linear(_display(mesh.colours, encoding))
        return encode_glb(path.stem, attributes, mesh.faces)
    # glTF has one UV for each vertex, so those on a seam are split.
    corners = np.column_stack([mesh.faces.ravel(), mesh.uvs.reshape(-1, 2)])
    split, faces = np.unique(corners, axis=0, return_inverse=True)
    attributes = {key: values[split[:, 0].astype(int)] for key, values in attributes.items()}
    attributes["TEXCOORD_0"] = np.column_stack([split[:, 1], 1 - split[:, 2]])
    return encode_glb(path.stem, attributes, faces, _texture_png(mesh.colours, lambda rows: _display(rows, encoding)))


def _ply(path: Path, mesh: Mesh, encoding: Encoding) -> bytes:
    vertices = np.empty(len(mesh.vertices), [("position", "<f4", 3), ("normal", "<f4", 3), ("colour", "u1", 3)])
    vertices["position"], vertices["normal"] = mesh.vertices, mesh.normals
    vertices["colour"] = _bytes(_display(mesh.colours, encoding))
    faces = np.empty(len(mesh.faces), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, mesh.faces
    header = [
        "ply",
        "format binary_little_endian 1.0",
        f"element vertex {len(vertices)}",
        *(f"property float {name}" for name in ("x", "y", "z", "nx", "ny", "nz")),
        *(f"property uchar {name}" for name in ("red", "green", "blue")),
        *([f"element face {len(faces)}", "property list uchar int vertex_indices"] if len(faces) else []),
        "end_header\n",
    ]
    return "\n".join(header).encode() + vertices.tobytes() + faces.tobytes()


def _obj(path: Path, mesh: Mesh, encoding: Encoding) -> bytes:
    """A texture and its material go into files beside `path`."""
    name = "_".join(path.stem.replace("#", " ").split())  # to most readers, a space or a hash ends a name
    positions, corners = mesh.vertices @ _Y_UP, mesh.faces.ravel() + 1
    normals = _lines("vn %.5f %.5f %.5f", mesh.normals @ _Y_UP)
    if mesh.uvs is None:
        vertices = _lines("v %.9g %.9g %.9g %.4f %.4f %.4f", np.hstack([positions, _display(mesh.colours, encoding)]))
        faces = _lines("f" + " %d//%d" * 3, np.repeat(corners, 2).reshape(-1, 6))
        return f"o {name}\n{vertices}{normals}s 1\n{faces}".encode()
    material = f"newmtl {name}\nKd 1 1 1\nKs 0 0 0\nNs 0\nillum 1\nmap_Kd {name}_texture.png\n"
    png = _texture_png(mesh.colours, lambda rows: _display(rows, encoding))
    for sidecar, content in ((f"{name}_texture.png", png), (f"{name}.mtl", material.encode())):
        with replacing(path.with_name(sidecar)) as scratch:
            scratch.write_bytes(content)
    uvs, uv_index = np.unique(mesh.uvs.reshape(-1, 2), axis=0, return_inverse=True)
    vertices = _lines("v %.9g %.9g %.9g", positions) + _lines("vt %.6f %.6f", uvs)
    faces = _lines("f" + " %d/%d/%d" * 3, np.column_stack([corners, uv_index.ravel() + 1, corners]).reshape(-1, 9))
    return f"mtllib {name}.mtl\no {name}\n{vertices}{normals}usemtl {name}\ns 1\n{faces}".encode()


def _handover(path: Path, mesh: Mesh, encoding: Encoding) -> bytes:
    centre = (mesh.vertices.min(0) + mesh.vertices.max(0)) / 2
    arrays = {"centre": centre, "vertices": (mesh.vertices - centre).astype("f4"), "faces": mesh.faces.astype("i4")}
    if not len(mesh.faces):
        arrays["normals"] = mesh.normals.astype("f4")
    if mesh.sheen is not None:
        arrays["sheen"] = mesh.sheen.astype("f4")
    if mesh.uvs is None:
        arrays["colours"] = opaque(encoding.light_of(mesh.colours)).astype("f4")
    else:
        # Eight bits span the light that there is, and the material scales it back.
        brightest = np.percentile(encoding.light_of(mesh.colours[::4, ::4]).max(-1), 99.8)
        gain = max(float(brightest), 2.0**-encoding.exposure)
        png = _texture_png(mesh.colours, lambda rows: linear_to_srgb(encoding.light_of(rows) / gain))
        arrays |= {"uvs": mesh.uvs.astype("f4"), "png": np.frombuffer(png, np.uint8), "gain": np.array(gain)}
    stream = io.BytesIO()
    exchange.write(stream, arrays)
    return stream.getvalue()


_WRITERS: dict[str, Callable[[Path, Mesh, Encoding], bytes]] = {
    ".glb": _glb,
    ".ply": _ply,
    ".obj": _obj,
    exchange.SUFFIX: _handover,
}


def _display(colours: np.ndarray, encoding: Encoding) -> np.ndarray:
    return encoding.to_display(opaque(colours))[..., :3]


def _bytes(values: np.ndarray) -> np.ndarray:
    return (values.clip(0, 1) * 255 + 0.5).astype(np.uint8)


def _texture_png(colours: np.ndarray, encode: Callable[[np.ndarray], np.ndarray]) -> bytes:
    """`encode` gives values from 0 to 1. It takes a few rows at a time, as a whole texture would need gigabytes."""
    stream = io.BytesIO()
    codes = np.concatenate([_bytes(encode(rows)) for rows in np.array_split(colours, 1 + colours.size // 100_000)])
    Image.fromarray(codes).save(stream, "PNG", compress_level=3)
    return stream.getvalue()


def _lines(template: str, rows: np.ndarray) -> str:
    return (template + "\n") * len(rows) % tuple(rows.ravel().tolist())
