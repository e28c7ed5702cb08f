"""Cameras, dataset layouts and link messages. Blender imports this too, so it needs numpy alone."""
