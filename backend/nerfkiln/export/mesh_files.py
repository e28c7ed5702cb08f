"""Meshes as files, each on the axes that Blender's importer expects of its format, at true size.

GLB, PLY and OBJ hold the colours that the training images show. The add-on's exchange file holds linear light in
Rec.709, because Blender applies the view transform itself.
"""

import contextlib
import hashlib
import io
import re
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from nerfkiln.core.colour import Encoding, as_bytes, linear_to_srgb, opaque, srgb_to_linear
from nerfkiln.core.errors import KilnError
from nerfkiln.core.files import patiently, read_bytes, replacing, write_bytes, write_errors
from nerfkiln.core.geometry import normalised, transform_points
from nerfkiln.core.glb import Glb
from nerfkiln.core.outputs import check_output
from nerfkiln.core.placement import is_far, local_origin
from nerfkiln.datasets.ply import vertex_table, write_ply
from nerfkiln.meshing.mesh import Mesh
from nerfkiln.protocol import exchange
from nerfkiln.protocol.exports import free_material_name, material_files

_Y_UP = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])  # rows of Z-up coordinates, times this
_VALUES_AT_ONCE = 100_000  # of a texture that is being converted; all of it at once would take gigabytes
_BRIGHTEST = 64.0  # times white. An exchanged texture clips glints above it, so that the others keep their bits
_UNLIT = "KHR_materials_unlit"
_OBJ_HEADING = re.compile(r"mtllib ([^\s/\\]+)\.mtl\no \1\n# SHA-256 of its material's files: (\w+)\n")
_HEADING_BYTES = 4096  # within which any writer's OBJ names its library


@dataclass(frozen=True, eq=False)
class Morphs:
    """The frames of a mesh that follow the one that it stands in."""

    steps: np.ndarray  # (frames, n, 3) of its vertices from there
    fps: float


def check_mesh_path(path: Path, textured: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse, before the work, a file that could not hold the mesh."""
    check_mesh_format(path, textured)
    check_output(path, inputs)


def check_mesh_format(path: Path, textured: bool) -> None:
    if path.suffix.lower() not in (".glb", ".ply", ".obj"):
        raise KilnError(f"Cannot tell a mesh format from the name {path.name}. End it in .glb, .ply or .obj.")
    if textured and path.suffix.lower() == ".ply":
        raise KilnError("A PLY file cannot hold a texture. Write .glb or .obj, or leave out --texture.")


def transformed(mesh: Mesh, matrix: np.ndarray) -> Mesh:
    """Through a (4, 4) transform. If that mirrors it, the faces are turned so that they still face outwards."""
    corners = slice(None, None, 1 if np.linalg.det(matrix) > 0 else -1)
    return replace(
        mesh,
        vertices=transform_points(matrix, mesh.vertices),
        normals=normalised(mesh.normals @ np.linalg.inv(matrix[:3, :3])),
        faces=mesh.faces[:, corners],
        uvs=None if mesh.uvs is None else mesh.uvs[:, corners],
    )


def write_mesh(path: Path, mesh: Mesh, encoding: Encoding, material: str = "") -> None:
    """In the format that the suffix names. `material` names the files beside a textured OBJ."""
    match path.suffix.lower():
        case ".glb":
            write_glb(path, mesh, encoding)
        case ".obj":
            _write_obj(path, mesh, encoding, material)
        case ".ply":
            colours = as_bytes(_display(mesh.colours, encoding))
            write_ply(path, vertex_table(mesh.vertices, mesh.normals, colours), mesh.faces)
        case _:
            write_exchange(path, mesh, encoding)


def _own_material(path: Path) -> str:
    """The material of the OBJ that is about to be replaced, if its files are as we wrote them and no other OBJ's."""
    found = _OBJ_HEADING.match(_start_of(path))
    if not found:
        return ""
    name, digest = found.groups()
    library = material_files(name)[0]
    if any(f"mtllib {library}" in _start_of(other) for other in path.parent.glob("*.[oO][bB][jJ]") if other != path):
        return ""
    try:
        contents = [path.with_name(file).read_bytes() for file in material_files(name)]
    except OSError:
        return ""
    return name if _digest(contents) == digest else ""


def _start_of(path: Path) -> str:
    with contextlib.suppress(KilnError):
        return read_bytes(path, sys.maxsize, _HEADING_BYTES).decode(errors="replace")
    return ""


def _digest(contents: list[bytes]) -> str:
    return hashlib.sha256(b"".join(contents)).hexdigest()


def _write_obj(path: Path, mesh: Mesh, encoding: Encoding, material: str) -> None:
    own = _own_material(path)
    name = material or free_material_name(path, own)
    positions = mesh.vertices @ _Y_UP
    vertex = "v" + (" %.15g" if is_far(positions) else " %.9g") * 3
    corners = mesh.faces.ravel() + 1
    normals = _lines("vn %.5f %.5f %.5f", mesh.normals @ _Y_UP)
    if mesh.uvs is None:
        vertices = _lines(f"{vertex} %.4f %.4f %.4f", np.hstack([positions, _display(mesh.colours, encoding)]))
        faces = _lines("f" + " %d//%d" * 3, np.repeat(corners, 2).reshape(-1, 6))
        write_bytes(path, f"o {name}\n{vertices}{normals}s 1\n{faces}".encode())
        return
    uvs, uv_index = np.unique(mesh.uvs.reshape(-1, 2), axis=0, return_inverse=True)
    vertices = _lines(vertex, positions) + _lines("vt %.6f %.6f", uvs)
    faces = _lines("f" + " %d/%d/%d" * 3, np.column_stack([corners, uv_index.ravel() + 1, corners]).reshape(-1, 9))
    png = _texture_png(mesh.colours, lambda rows: _display(rows, encoding))

    def write(name: str) -> None:
        """The OBJ comes last, so it never names a file that is not whole."""
        files = material_files(name)
        contents = [f"newmtl {name}\nKd 1 1 1\nKs 0 0 0\nNs 0\nillum 1\nmap_Kd {files[1]}\n".encode(), png]
        for file, content in zip(files, contents, strict=True):
            write_bytes(path.with_name(file), content)
        heading = f"mtllib {files[0]}\no {name}\n# SHA-256 of its material's files: {_digest(contents)}\n"
        write_bytes(path, f"{heading}{vertices}{normals}usemtl {name}\ns 1\n{faces}".encode())

    if name == own:
        # Three files cannot be replaced at once, and a kill must not leave the old OBJ with the new texture. So the new
        # OBJ first stands under another material's name.
        own = free_material_name(path)
        write(own)
    write(name)
    for file in material_files(own) if own else ():
        with write_errors(path.with_name(file)):
            patiently(path.with_name(file).unlink)


def write_glb(path: Path, mesh: Mesh, encoding: Encoding, morphs: Morphs | None = None) -> None:
    attributes = {"POSITION": mesh.vertices @ _Y_UP, "NORMAL": mesh.normals @ _Y_UP}
    if mesh.uvs is None:
        attributes["COLOR_0"] = srgb_to_linear(_display(mesh.colours, encoding))
        write_bytes(path, _encode_glb(path.stem, attributes, mesh.faces, None, morphs))
        return
    # glTF has one UV for each vertex, so those on a seam are split.
    corners = np.column_stack([mesh.faces.ravel(), mesh.uvs.reshape(-1, 2)])
    split, faces = np.unique(corners, axis=0, return_inverse=True)
    attributes = {key: values[split[:, 0].astype(int)] for key, values in attributes.items()}
    attributes["TEXCOORD_0"] = np.column_stack([split[:, 1], 1 - split[:, 2]])
    png = _texture_png(mesh.colours, lambda rows: _display(rows, encoding))
    morphs = morphs and replace(morphs, steps=morphs.steps[:, split[:, 0].astype(int)])
    write_bytes(path, _encode_glb(path.stem, attributes, faces, png, morphs))


def write_exchange(path: Path, mesh: Mesh, encoding: Encoding, steps: np.ndarray | None = None) -> None:
    """`steps` (poses, n, 3) take the vertices of a moving mesh to each of its poses."""
    centre = (mesh.vertices.min(0) + mesh.vertices.max(0)) / 2  # so that float32 serves far from the origin
    arrays = {"centre": centre, "vertices": (mesh.vertices - centre).astype("f4"), "faces": mesh.faces.astype("i4")}
    if not len(mesh.faces):
        arrays["normals"] = mesh.normals.astype("f4")
    if steps is not None:
        arrays["steps"] = steps.astype("f4")
    if mesh.sheen is not None:
        arrays["sheen"] = mesh.sheen.astype("f4")
    # Colours run from 0 to 1, as Blender's exporters need: light = gain * (colour + glint). A glint is negative for
    # a colour beyond Rec.709. A PNG cannot be, so that part has one of its own.
    gain = 2.0**-encoding.exposure
    arrays["gain"] = np.array(gain)
    arrays["mean_colour"] = (encoding.light_of(_colours_on_surface(mesh)) / gain).clip(0, 1).mean(0)
    if mesh.uvs is None:
        light = encoding.light_of(mesh.colours) / gain
        arrays["colours"] = opaque(light.clip(0, 1)).astype("f4")
        if light.max() > 1 or light.min() < 0:
            arrays["glints"] = (light - light.clip(0, 1)).astype("f4")
    else:

        def png(low: float, span: float) -> np.ndarray:
            part = _texture_png(
                mesh.colours, lambda rows: linear_to_srgb((encoding.light_of(rows) / gain - low) / span)
            )
            return np.frombuffer(part, np.uint8)

        arrays |= {"uvs": mesh.uvs.astype("f4"), "png": png(0, 1)}
        bands = (encoding.light_of(rows) / gain for rows in _bands(mesh.colours))
        extremes = np.clip([(light.min(), light.max()) for light in bands], -_BRIGHTEST, _BRIGHTEST)
        least, peak = float(extremes.min()), float(extremes.max())
        if peak > 1:
            arrays |= {"glint_png": png(1, peak - 1), "glint_scale": np.array(peak - 1)}
        if least < 0:
            arrays |= {"gamut_png": png(0, least), "gamut_scale": np.array(least)}
    with replacing(path) as scratch:
        exchange.write(scratch, arrays)


def _colours_on_surface(mesh: Mesh) -> np.ndarray:
    """(n, 3) at the vertices, or at the middles of the faces, as much of a texture lies on none."""
    if mesh.uvs is None:
        return mesh.colours
    size = len(mesh.colours)
    columns, rows = (mesh.uvs.mean(1) * size).astype(int).clip(0, size - 1).T
    return mesh.colours[size - 1 - rows, columns]


def _encode_glb(
    name: str, attributes: dict[str, np.ndarray], faces: np.ndarray, png: bytes | None, morphs: Morphs | None
) -> bytes:
    """Binary glTF 2.0 of one mesh, whose material is unlit because the light is already in its colours.

    `attributes` are (n, 2 or 3) arrays under glTF's names, in its conventions. `png` is the base colour texture.
    """
    glb = Glb()
    origin = local_origin(attributes["POSITION"])  # the attributes hold only single precision
    attributes = attributes | {"POSITION": attributes["POSITION"] - origin}
    primitive: dict[str, Any] = {
        "attributes": {key: glb.attribute(values) for key, values in attributes.items()},
        "indices": glb.indices(faces),
        "material": 0,
    }
    surface: dict[str, Any] = {"metallicFactor": 0, "roughnessFactor": 1}
    parts: dict[str, Any] = {"materials": [{"name": name, "pbrMetallicRoughness": surface, "extensions": {_UNLIT: {}}}]}
    if png:
        surface["baseColorTexture"] = {"index": 0}
        parts["textures"] = [{"source": 0}]
        parts["images"] = [{"name": name, "mimeType": "image/png", "bufferView": glb.store(png)}]
    if morphs:
        frames = len(morphs.steps) + 1
        primitive["targets"] = [{"POSITION": glb.attribute(steps @ _Y_UP)} for steps in morphs.steps]
        sampler = {"input": glb.keys(np.arange(frames) / morphs.fps), "output": glb.keys(np.eye(frames)[:, 1:])}
        channel = {"sampler": 0, "target": {"node": 0, "path": "weights"}}
        parts["animations"] = [{"name": name, "samplers": [sampler], "channels": [channel]}]
    return glb.encode(name, primitive, origin.tolist(), extensionsUsed=[_UNLIT], **parts)


def _display(colours: np.ndarray, encoding: Encoding) -> np.ndarray:
    return encoding.to_display(opaque(colours))[..., :3]


def _texture_png(colours: np.ndarray, encode: Callable[[np.ndarray], np.ndarray]) -> bytes:
    """`encode` takes some rows of model colour to values from 0 to 1."""
    stream = io.BytesIO()
    codes = np.concatenate([as_bytes(encode(rows)) for rows in _bands(colours)])
    Image.fromarray(codes).save(stream, "PNG", compress_level=3)
    return stream.getvalue()


def _bands(texture: np.ndarray) -> list[np.ndarray]:
    return np.array_split(texture, 1 + texture.size // _VALUES_AT_ONCE)


def _lines(template: str, rows: np.ndarray) -> str:
    return (template + "\n") * len(rows) % tuple(rows.ravel().tolist())
