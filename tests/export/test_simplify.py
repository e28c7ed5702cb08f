import numpy as np
import pytest
import trimesh

from nerfkiln.meshing.simplify import simplified
from nerfkiln.meshing.triangles import distances


def simplify(mesh, target, detail=0.0):
    return trimesh.Trimesh(*simplified(np.array(mesh.vertices), np.array(mesh.faces), target, detail), process=False)


def sheet():
    square = trimesh.Trimesh([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2], [0, 2, 3]])
    return square.subdivide(iterations=5)


@pytest.mark.parametrize("target", [1, 60, 600])
def test_a_rough_thin_ring_stays_a_closed_ring(target):
    ring = trimesh.creation.torus(1, 0.03, 128, 12)
    ring.vertices += np.random.default_rng(0).normal(0, 0.003, ring.vertices.shape)
    result = simplify(ring, target)
    assert result.is_watertight
    assert result.is_winding_consistent
    assert result.euler_number == 0
    assert len(result.faces) <= max(target, 200)


def test_a_box_keeps_its_corners():
    box = trimesh.creation.box([1, 2, 3])
    result = simplify(box.subdivide(iterations=4), 100)
    assert len(result.faces) == 100
    assert distances(np.array(box.vertices), np.array(result.vertices), np.array(result.faces)).max() < 0.005


def test_an_open_sheet_keeps_its_outline_and_does_not_fold():
    result = simplify(sheet(), 300)
    assert result.area == pytest.approx(1, rel=0.01)
    assert result.face_normals[:, 2].min() > 0.99


def test_detail_keeps_its_vertices():
    fine = sheet()
    x = simplify(fine, 900, 0.1 * (fine.vertices[:, 0] < 0.3)).vertices[:, 0]
    assert (x < 0.3).sum() > 3 * (x > 0.7).sum()
