"""Has Blender render the views, into scratch files."""
