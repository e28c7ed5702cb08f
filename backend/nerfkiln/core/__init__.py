"""Cameras, colours, errors and files: what every part shares. Blender imports this too, so it needs no torch."""
