from nerfkiln.datasets.ply import write_mesh, write_points  # noqa: F401
