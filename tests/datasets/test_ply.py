import numpy as np
import pytest

from nerfkiln.datasets.ply import read_vertices, vertex_table, write_mesh, write_ply

CORNERS = np.array([[0, 0, 0], [1, 0, 0], [0, 2, 0.5]])


def test_any_properties_come_back_with_their_names_and_types(tmp_path):
    vertices = np.array([(1e9 + 0.125, -3, 0.5), (2, 4, 1)], [("x", ">f8"), ("label", "i2"), ("f_dc_0", "f4")])
    write_ply(tmp_path / "a.ply", vertices)
    copy = read_vertices(tmp_path / "a.ply")
    assert copy.dtype == np.dtype([("x", "f8"), ("label", "i2"), ("f_dc_0", "f4")])
    assert copy.tolist() == vertices.tolist()


def test_another_library_reads_colours_and_joined_parts(tmp_path):
    trimesh = pytest.importorskip("trimesh")
    write_ply(tmp_path / "a.ply", vertex_table(CORNERS, colours=np.eye(3) * 255), np.array([[0, 1, 2]]))
    assert (trimesh.load(tmp_path / "a.ply", process=False).visual.vertex_colors[:, :3] == np.eye(3) * 255).all()
    parts = [(CORNERS, np.array([[0, 1, 2]])), (CORNERS, np.empty((0, 3), int)), (CORNERS + 5, np.array([[2, 1, 0]]))]
    write_mesh(tmp_path / "a.ply", parts)
    assert (trimesh.load(tmp_path / "a.ply", process=False).triangles == [CORNERS, CORNERS[::-1] + 5]).all()
