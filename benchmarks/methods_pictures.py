"""The pictures of docs/methods.md, from what `benchmarks.methods` leaves in its folder."""

from pathlib import Path

import numpy as np
from PIL import Image

from nerfkiln import images
from nerfkiln.compute.warp import wp
from nerfkiln.core.cameras import Camera, look_at
from nerfkiln.datasets.dataset import Dataset
from nerfkiln.evaluation.metrics import over_white
from nerfkiln.images.sheets import SheetCell, contact_sheet
from nerfkiln.meshing import triangles

_CLAY_SIDE = 640


@wp.kernel
def _faces_hit(mesh: wp.uint64, eye: wp.vec3, directions: wp.array(dtype=wp.vec3), faces: wp.array(dtype=int)):
    hit = wp.mesh_query_ray(mesh, eye, directions[wp.tid()], 1.0e6)
    faces[wp.tid()] = wp.where(hit.result, hit.face, -1)


def clay(shape: triangles.Triangles, dataset: Dataset) -> np.ndarray:
    """A mesh without its colours, which would hide its faults."""
    assert dataset.bounds is not None
    centre, side = dataset.bounds.mean(0), _CLAY_SIDE
    eye = centre + np.linalg.norm(np.ptp(dataset.bounds, axis=0)) * np.array([0.3, -1.1, 0.6])
    camera = Camera(look_at(eye, centre), side, side, 1.8 * side, 1.8 * side, side / 2, 0.42 * side)
    directions = camera.rays(camera.pixel_centres())[1].reshape(-1, 3)
    mesh = wp.Mesh(wp.array(shape[0], wp.vec3, device="cpu"), wp.array(shape[1].ravel(), wp.int32, device="cpu"))
    hit = wp.zeros(len(directions), int, device="cpu")
    arguments = [mesh.id, wp.vec3(*eye), wp.array(directions, wp.vec3, device="cpu"), hit]
    wp.launch(_faces_hit, len(directions), arguments, device="cpu")
    light = triangles.as_normals(triangles.area_vectors(*shape))[hit.numpy()] @ np.array([-0.5, -0.6, 0.62])
    return np.where(hit.numpy() >= 0, 0.5 + 0.4 * light, 1).reshape(side, side, 1).repeat(3, 2)


def write_sheets(work: Path, ablations: list[str]) -> None:
    """Those whose jobs have all been run."""
    sheets = {
        "chair": ([[f"chair/{name}" for name in ("truth", "hashgrid", "voxels", "surface", "nerf")]], 240),
        "ablation": ([[f"ablation/{name}" for name in ablations]], 200),
        "surface": ([[f"still/{name}" for name in ("truth", "hashgrid", "surface")]], 320),
        "dynamic": ([[f"moving/{name}"] for name in ("truth", "hashgrid", "dynamic")], 800),
    }
    for title, (rows, width) in sheets.items():
        if all((work / f"{name}.png").exists() for row in rows for name in row):
            cells = [
                [SheetCell(Path(name).name, over_white(images.read_rgba(work / f"{name}.png"))) for name in row]
                for row in rows
            ]
            Image.fromarray(contact_sheet(cells, width)).save(work / f"methods-{title}.webp", quality=88)
