"""Reading and writing datasets. Blender imports this too, so it needs no torch."""
