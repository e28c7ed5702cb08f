"""The part of `nerfkiln batch` that runs inside Blender: import an asset, place it, light it and capture it."""
