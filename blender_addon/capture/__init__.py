"""From a scene to a dataset. `launch` runs in the artist's Blender, and `worker` in a background one, on a copy."""
