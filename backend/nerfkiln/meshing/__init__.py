"""From a model to a triangle mesh. `mesh.py` runs the stages, which are all on the CPU:

extent -> fusion (depth maps from all sides) -> isosurface -> denoise -> simplify -> colours, texture
"""
