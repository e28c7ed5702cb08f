"""The backend's end of the link to Blender."""
