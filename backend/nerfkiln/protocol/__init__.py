"""What the add-on and the server say to each other. Blender imports this too, so it needs no torch."""
