"""Views, video, meshes, points and volumes, made from a model alone."""
