"""Exchange files and rendered views, as Blender data."""
