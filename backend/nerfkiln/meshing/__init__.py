"""From a model to a mesh, on the CPU. `mesh.py` runs the stages: extent, fusion, isosurface, simplify."""
