"""Binary PLY files of triangles and of coloured points."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from nerfkiln.core.atomic import replacing


def write_mesh(path: Path, parts: Iterable[tuple[np.ndarray, np.ndarray]]) -> None:
    """Join (n, 3) vertices and (m, 3) triangles, part by part."""
    vertices, faces, count = [], [], 0
    for points, triangles in parts:
        if len(triangles):
            rows = np.empty(len(triangles), [("corners", "u1"), ("indices", "<i4", 3)])
            rows["corners"], rows["indices"] = 3, triangles + count
            vertices.append(points.astype("<f4"))
            faces.append(rows)
            count += len(points)
    header = [f"element vertex {count}", *(f"property float {axis}" for axis in "xyz")]
    header += [f"element face {sum(map(len, faces))}", "property list uchar int vertex_indices"]
    _write(path, header, [*vertices, *faces])


def write_points(path: Path, positions: np.ndarray, normals: np.ndarray, colours: np.ndarray) -> None:
    """All are (n, 3), and colours are 0-255. Gaussian-splat trainers fail on a file without normals."""
    rows = np.empty(len(positions), [("position", "<f4", 3), ("normal", "<f4", 3), ("colour", "u1", 3)])
    rows["position"], rows["normal"], rows["colour"] = positions, normals, colours
    header = [f"element vertex {len(rows)}", *(f"property float {name}" for name in ("x", "y", "z", "nx", "ny", "nz"))]
    _write(path, [*header, *(f"property uchar {name}" for name in ("red", "green", "blue"))], [rows])


def _write(path: Path, header: list[str], blocks: list[np.ndarray]) -> None:
    with replacing(path) as scratch, scratch.open("wb") as file:
        file.write("\n".join(["ply", "format binary_little_endian 1.0", *header, "end_header\n"]).encode())
        for block in blocks:
            file.write(block.tobytes())
